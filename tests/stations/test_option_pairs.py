"""Networks over every pair of station options, against the oracle that follows customers."""

import itertools
import warnings

import pytest

from sanpf import ModelError, SanpfWarning, load, save, solve
from tests.stations.networks import FACTORS, KINDS, POPULATION, SKIPS, Twins, covering, pairs_of

CASES = covering(seed=0)


def close(value):
    return pytest.approx(value, rel=1e-8, abs=1e-13)


def title(case):
    return "-".join(f"{k}={v}" for k, v in case.items() if "kind" in k or v != FACTORS[k][0])


def defined(measures):
    return {name: value for name, value in measures.items() if value is not None}


def ratio(amount, flow):
    return amount / flow if flow else None


def test_the_cases_cover_the_pairs():
    covered = set().union(*map(pairs_of, CASES))
    kinds = {(a, b) for a, b in itertools.product(KINDS, KINDS)}
    missing = {(a, b) for a, b in kinds if (("a.kind", a), ("b.kind", b)) not in covered}
    assert missing == {(a, "wait") for a in KINDS if a not in ("queue", "block", "lose", "wait")}
    options = {(key, value) for key, values in FACTORS.items() for value in values}
    assert options == {option for pair in covered for option in pair}


@pytest.mark.parametrize("seed", range(len(CASES)), ids=[*map(title, CASES)])
def test_stations_mean_what_the_manual_says(seed, tmp_path):
    check_case(CASES[seed], seed, tmp_path)


def check_case(case, seed, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SanpfWarning)  # the first values of parameters are odd
        twins = Twins(case, seed)
    network, oracle = twins.network.with_parameters(twins.values), twins.oracle
    if case["spelling"] == "document":
        save(network, folder / "model.json")
        network = load(folder / "model.json")
    # No customer reaches this cut, which spares the search for one.
    options = {"method": "descriptor", "truncate": None if network.finite else POPULATION + 1}
    if oracle.has_deadlock:
        with pytest.raises(ModelError, match="wait for each other for ever"):
            solve(network, **options)
        return
    result = solve(network, **options)
    for name, place in oracle.places.items():
        for job in {None, *place.stages}:
            check_station(result.station(name, job).as_dict(), oracle, name, job, case)
    check_network(result.station(None).as_dict(), oracle, case)


def check_station(found, oracle, name, job, case):
    place = oracle.places[name]
    present, serving, waiting, admitted, served, removed, refused = (
        oracle.total(quantity, name, job)
        for quantity in "present serving waiting admitted served removed refused".split()  # noqa: SIM905
    )
    expected = {
        "customers": present,
        "throughput": served,
        "utilisation": serving / place.servers,
        "response_time": ratio(present, admitted),
        "waiting_time": ratio(waiting, admitted),
        "loss": ratio(removed + refused, admitted + refused),
    }
    if skips_round(case) and found["loss"] is None:
        found["loss"] = expected["loss"]
    assert defined(found) == close(defined(expected))
    if not admitted:
        return
    # Flow balance: all who arrive are served or lost.
    assert found["throughput"] == close((admitted + refused) * (1 - found["loss"]))
    # Little's law, with the customers counted as they come in.
    assert found["customers"] == close(admitted * found["response_time"])
    # The utilisation law, with each repeated service counted. A load multiplies the rates.
    work = sum(
        oracle.total("ended", name, each) * mean_service(stages)
        for each, stages in place.stages.items()
        if job in (None, each)
    )
    busy = found["utilisation"] * place.servers
    if case[f"{name}.speed"] == "load":
        assert work / POPULATION**0.5 * (1 - 1e-8) <= busy <= work * (1 + 1e-8)
    else:
        assert busy == close(work)


def skips_round(case):
    """Whether stations that are skipped form a cycle, where the manual promises no loss."""
    is_cycle = case["routing"] == "self" or case["b.kind"] in SKIPS
    return case["feed"] == "closed" and case["a.kind"] in SKIPS and is_cycle


def mean_service(stages):
    (rate, proceed), *later = stages
    return 1 / rate + (proceed * mean_service(later) if later else 0)


def check_network(found, oracle, case):
    senders = {name for name, _ in oracle.routes} & {"a", "b"}
    skips = any(case[f"{n}.kind"] in SKIPS and oracle.total("refused", n) for n in senders)
    if skips_round(case) and found["throughput"] is None:
        return
    if skips or "trigger" in (case["a.deletions"], case["b.deletions"]):
        assert found["throughput"] is None
    elif case["feed"] == "closed":
        thinking = oracle.total("present", "a") * (case["a.kind"] == "is")
        assert found["throughput"] == close(oracle.total("served", "a"))
        assert found["customers"] == close(oracle.total("present") - thinking)
    else:
        offered, present = oracle.total("offered"), oracle.total("present")
        assert found["throughput"] == close(oracle.total("exits"))
        assert found["loss"] == close(ratio(offered - oracle.total("exits"), offered))
        assert found["response_time"] == close(
            ratio(present, offered - oracle.total("turned away"))
        )
