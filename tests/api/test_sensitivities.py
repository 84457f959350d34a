"""Derivatives against closed forms, and against central differences of the naive oracle."""

import itertools
import json
import math

import numpy as np
import pytest
import sympy

from sanpf import (
    DOWN,
    H_RESET,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    Passive,
    evaluate,
    load,
    minimum,
    parameter,
    solve,
    state,
    throughput,
    transient,
)
from sanpf.analysis.derivatives import Differentiator
from sanpf.model.moves import Moves, Scaled
from sanpf.model.queries import Reward, RewardUntil, Until
from sanpf.model.synchronisations import Part
from sanpf.numerical.adjoint.occurrences import occurrences_by_parameter
from sanpf.productform.law import sums
from sanpf.stations import IS, Queue, assemble, connect, jackson
from tests import oracle, product_networks
from tests.chains import EXAMPLES, closed_cycle, mean_value_analysis
from tests.commands import answer, sanpf
from tests.random_networks import CUT, KINDS, random_network


@pytest.fixture
def one_solve(monkeypatch):
    """Forbids solving again at nearby values."""
    monkeypatch.setattr(Differentiator, "_by_solving", lambda *call: pytest.fail(call[-1]))


def exactly(formula, **values):
    """The derivatives of a closed form."""
    names = {name: sympy.Symbol(name) for name in values}
    at = {names[name]: sympy.Rational(value) for name, value in values.items()}
    return {name: float(formula(**names).diff(each).subs(at)) for name, each in names.items()}


def close(expected, absolute=0):
    return pytest.approx(expected, rel=1e-6, abs=absolute)


def declared(**values):
    return [parameter(name, value) for name, value in values.items()]


def differences(value_at, values, step=1e-5):
    ends = {
        name: [value_at({name: value * (1 + way)}) for way in (-step, step)]
        for name, value in values.items()
    }
    return {name: (high - low) / (2 * step * values[name]) for name, (low, high) in ends.items()}


def with_parameters(network):
    """Each timed move, scaled by one of three parameters in turn."""
    scales = itertools.cycle(declared(a=1.25, b=0.75, c=1.5))

    def scaled(moves):
        return Moves(tuple(Scaled(next(scales) * c, p) for c, p in moves.terms))

    automata = {a.name: Automaton(a.name, scaled(a.F), a.states) for a in network.automata}
    entries = []
    for entry in network.synchronisations:
        timed = [] if isinstance(entry, Passive) else [entry.parts[0]]
        entries.append(
            entry.rebuilt(
                lambda part, timed=timed: Part(
                    automata[part.automaton.name],
                    scaled(part.moves) if any(part[0] is t[0] for t in timed) else part.moves,
                ),
                lambda _: None,
            )
        )
    return Network(automata.values(), entries, network.initial)


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize(("kind", "seed"), [*itertools.product(KINDS, range(3))])
def test_random_networks_match_the_oracle(kind, seed, one_solve):
    network = with_parameters(random_network(seed, kind))
    action, level = network.actions[-1], network.automata[0].state

    def naive(changes):
        chain = oracle.Oracle(network.with_parameters(changes), CUT)
        law = chain.initial() @ oracle.eventually(chain.matrix())
        return law @ chain.firing_rates(action) / (3 + law @ chain.values(level))

    found = solve(network, "descriptor", truncate=CUT).sensitivities(
        throughput(action) / (3 + level)
    )
    values = {name: each.value for name, each in network.parameters.items()}
    assert found == close(differences(naive, values), 1e-8)


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize(
    "kind",
    [
        "dominoes",
        "signal_cycles",
        "resets",
        "closed_events",
        "reversible_blocking",
        "closed_classes",
        "mixed_classes",
        "loss_network",
        "pools",
    ],
)
def test_random_product_forms_match_differences(kind):
    made = getattr(product_networks, kind)(np.random.default_rng(1))
    network = with_parameters(made[0] if isinstance(made, tuple) else made)
    measure = sum(a.state for a in network.automata[:2])
    measure = measure + throughput(network.actions[-1]) if network.actions else measure
    network = network.with_results({"m": measure})
    values = {name: each.value for name, each in network.parameters.items()}
    expected = differences(
        lambda new: evaluate(network.with_parameters(new), tol=1e-12)["m"], values
    )
    assert solve(network).sensitivities("m") == close(expected, 1e-7)


@pytest.mark.parametrize("method", ["domino", "pit", "descriptor"])
@pytest.mark.parametrize("lam", [1.0, 1.99])
def test_a_queue_by_every_route(method, lam, one_solve):
    arrivals, service, price = declared(lam=lam, mu=2.0, price=3.0)
    queue = Automaton("q", arrivals * UP + service * DOWN, NATURALS)
    found = solve(Network([queue]), method).sensitivities(price**2 * queue.state)
    expected = exactly(
        lambda lam, mu, price: price**2 * lam / (mu - lam), lam=lam, mu=2.0, price=3.0
    )
    assert found == close(expected)
    assert found.elasticities["price"] == pytest.approx(2)
    assert list(found.elasticities) == sorted(found, key=lambda n: -abs(found.elasticities[n]))


@pytest.mark.parametrize("method", ["pit", "descriptor"])
def test_feedback_and_a_response_time(method, one_solve):
    values = {"lam": 1.0, "mu": 5.0, "nu": 3.0, "p": 0.3}
    lam, mu, nu, p = declared(**values)
    network = jackson([lam, 0], [mu, nu], [[0, p], [1, 0]])
    found = solve(network, method).sensitivities(sum(a.state for a in network.automata) / lam)

    def response(lam, mu, nu, p):
        flow = lam / (1 - p)
        return (flow / (mu - flow) + p * flow / (nu - p * flow)) / lam

    assert found == close(exactly(response, **values))


def test_a_closed_network_matches_mean_value_analysis(one_solve):
    values = {f"mu{i}": 1 + 0.3 * i for i in range(5)}
    result = solve(closed_cycle(declared(**values), 40))
    for measure, pick in [("q1", lambda m: m[0][1]), (throughput("serve2"), lambda m: m[1])]:

        def analysed(changes, pick=pick):
            return pick(mean_value_analysis(list((values | changes).values()), 40))

        assert result.sensitivities(measure) == close(differences(analysed, values), 1e-9)


def test_a_response_time_is_confirmed_without_a_joint_law(one_solve, monkeypatch):
    values = {"think": 10.0, "web": 0.1, "app": 0.25, "db": 0.2}
    think, *times = declared(**values)
    tiers = [Queue(each.name, 1 / each) for each in times]
    ring = [IS("users", 1 / think, customers=40), *tiers]
    result = solve(assemble([connect(ring[k - 1], ring[k]) for k in range(4)]))
    monkeypatch.setattr(sums, "applied", lambda *_: pytest.fail("the law of a sum was formed"))

    def analysed(changes):
        think, *times = (values | changes).values()
        lengths = np.zeros(3)
        for users in range(1, 41):
            stays = (1 + lengths) * times
            lengths = users / (think + stays.sum()) * stays
        return stays.sum()

    assert result.sensitivities("response_time(network)") == close(differences(analysed, values))


def test_three_hundred_queues_take_no_further_solves(one_solve):
    speeds = 2 + np.arange(300) / 100
    lam, *rates = declared(lam=1.5, **{f"mu{i}": mu for i, mu in enumerate(speeds)})
    queues = [Automaton(f"q{i}", lam * UP if i == 0 else None, NATURALS) for i in range(300)]
    steps = [[(queue, mu * DOWN)] for queue, mu in zip(queues, rates, strict=True)]
    for step, following in zip(steps, queues[1:], strict=False):
        step.append((following, UP))
    network = Network(queues, [Domino.chain(f"d{i}", *step) for i, step in enumerate(steps)])
    found = solve(network).sensitivities(sum(queue.state for queue in queues))
    expected = {f"mu{i}": -1.5 / (mu - 1.5) ** 2 for i, mu in enumerate(speeds)}
    assert found == close(expected | {"lam": sum(speeds / (speeds - 1.5) ** 2)})


def test_a_product_form_that_holds_only_at_these_values_is_not_followed():
    rates = {"up": 1.0, "down": 2.0, "kill": 0.5}
    up, down, kill = declared(**rates)
    a = Automaton("a", {(0, 1): up, (1, 0): down}, 2)
    b = Automaton("b", {(0, 1): 1.0, (1, 0): 3.0}, 2)
    signal = {(1, 0): kill * 2, (0, 1): 0.5 * 2 * 1.0}
    moves = [Active("s", a, signal), Passive("s", b, {(1, 0): 1, (0, 0): 1})]
    network = Network([a, b], moves).with_parameters(down=1.0)
    result = solve(network, "pit")

    def naive(changes):
        chain = oracle.Oracle(network.with_parameters(changes))
        return oracle.stationary(chain.matrix()) @ chain.values(a.state * b.state)

    assert result.sensitivities("a * b") == close(differences(naive, rates | {"down": 1.0}))


def machines(failures, repair):
    busy = sum(state(f"m{i}") for i in range(len(failures)))
    share = repair / (busy + (busy == 0))
    return Network([Automaton(f"m{i}", f * UP + share * DOWN, 2) for i, f in enumerate(failures)])


@pytest.mark.parametrize("measure", ["m0", "m0 * m1 + m3"])
@pytest.mark.parametrize("shared", [True, False])
def test_counted_copies_keep_their_own_parameters_apart(measure, shared):
    names = ["f"] * 5 if shared else [f"f{i}" for i in range(5)]
    network = machines([parameter(name, 0.2) for name in names], parameter("repair", 1.5))
    result = solve(network, "descriptor")
    assert "interchangeable" in result.notes[0]

    def naive(changes):
        chain = oracle.Oracle(network.with_parameters(changes))
        return oracle.stationary(chain.matrix()) @ chain.values(network.expression(measure))

    values = dict.fromkeys(names, 0.2) | {"repair": 1.5}
    assert result.sensitivities(measure) == close(differences(naive, values))


def test_rare_events_and_long_waits_keep_their_digits(one_solve):
    values = {"lam": 1e-5, "mu": 2.0}
    lam, mu = declared(**values)
    queue = Automaton("q", lam * UP + mu * DOWN, 7)
    full, some = queue.state == 6, queue.state > 0
    results = {
        "loss": 1 - (queue.state < 6),
        "wait": RewardUntil(Reward(1 + 0 * queue.state), full),
        "spill": Until(full, some),
        "safe": Until(full, some, negated=True),
    }
    result = solve(Network([queue], initial={"q": 1}, results=results), "descriptor")

    def spill(lam, mu):
        return 1 / sum((mu / lam) ** k for k in range(6))

    formulas = {
        "loss": lambda lam, mu: 1 / sum((mu / lam) ** k for k in range(7)),
        "wait": lambda lam, mu: (
            sum((mu / lam) ** j for k in range(1, 6) for j in range(k + 1)) / lam
        ),
        "spill": spill,
        "safe": lambda lam, mu: 1 - spill(lam, mu),
    }
    for name, formula in formulas.items():
        assert result.sensitivities(name) == close(exactly(formula, **values)), name


def test_a_reducible_chain_moves_its_shares_too(one_solve):
    values = {"left": 1.0, "right": 3.0, "up": 2.0, "down": 5.0}
    left, right, up, down = declared(**values)
    x = Automaton("x", {(0, 1): left, (0, 2): right, (2, 3): up, (3, 2): down}, 4)

    def mean(left, right, up, down):
        return (left + right * (2 + up / (up + down))) / (left + right)

    assert solve(Network([x])).sensitivities(x) == close(exactly(mean, **values))


def test_chances_in_reactions_and_labels_in_flight():
    values = {"lam": 1.0, "p": 0.6}
    lam, p = declared(**values)
    a, b = (Automaton(name, lam * UP + 1.2 * DOWN, 40) for name in "ab")
    ring = [
        Active("to_b", a, 0.3 * DOWN + 0.1 * UP),
        Passive("to_b", b, p * DOWN, emits="to_a", otherwise="stay"),
        Passive("to_a", a, 0.5 * DOWN, emits="to_b", otherwise="stay"),
    ]
    network = Network([a, b], ring, results={"m": throughput("to_a") + b.state})
    result = solve(network)
    assert result._compiled.flying
    expected = differences(lambda new: evaluate(network.with_parameters(new))["m"], values)
    assert result.sensitivities("m") == close(expected)


def test_the_edges_of_a_range_have_one_sided_derivatives():
    values = {"lam": 1.0, "mu": 3.0, "p": 1.0, "extra": 0.0}
    lam, mu, p, extra = declared(**values)
    x = Automaton("x", {(0, 1): lam * p, (0, 2): lam * (1 - p) + extra, (1, 0): mu, (2, 0): 5}, 3)

    def idle(lam, mu, p, extra):
        return 1 / (1 + lam * p / mu + (lam * (1 - p) + extra) / 5)

    for method in ("pit", "descriptor"):
        found = solve(Network([x]), method).sensitivities(x.state == 0)
        assert found == close(exactly(idle, **values))


@pytest.mark.parametrize("method", ["pit", "descriptor"])
def test_what_has_no_derivative_is_left_out_by_name(method):
    lam, mu, nu, servers, room, plain = declared(
        lam=1.5, mu=2.5, nu=2.5, servers=2, room=9, plain=0.5
    )
    speed = minimum(mu, nu) * minimum(LEVEL, servers) + math.exp(plain)
    found = solve(Network([Automaton("q", lam * UP + plain * STAY + speed * DOWN, room)]), method)
    found = found.sensitivities("q")
    assert list(found) == ["lam"]
    assert "integer" in found.left_out["servers"]
    assert "kink" in found.left_out["mu"]
    assert "plain number" in found.left_out["plain"]
    assert "'mu', 'nu'" in str(found)


def test_a_reset_moves_with_the_law():
    values = {"lam": 1.0, "mu": 3.0}
    lam, mu = declared(**values)
    network = Network([Automaton("q", lam * UP + mu * DOWN + 0.7 * H_RESET, NATURALS)])
    expected = differences(lambda new: solve(network.with_parameters(new)).mean("q"), values)
    for method in ("pit", "descriptor"):
        assert solve(network, method).sensitivities("q") == close(expected)


FILES = {
    "m.sm": """ctmc const int K = 4; const double lam = 1.5; const double mean = 0.5;
        const double mu = 1 / mean; const double price = 3;
        module q n : [0..K]; [in] n < K -> lam : (n' = n + 1); [] n > 0 -> mu : (n' = n - 1);
        endmodule rewards "v" [in] true : price; endrewards""",
    "m.san": """identifiers K = 4; D = [0..K]; lam = 1.5; mean = 0.5; price = 3;
        events loc up (lam); loc down (1 / mean); partial reachability = st q == 0;
        network N (continuous) aut q stt n[D] to (++) up to (--) down
        results v = price * lam * (st q < K);""",
    "m.py": """from sanpf import *
print("building")
K, lam, mean, price = (parameter(*p) for p in [("K", 4), ("lam", 1.5), ("mean", 0.5), ("price", 3)])
q = Automaton("q", DOWN / float(mean), K + 1)
network = Network([q], [Event("up", lam, {q: UP})], results={"v": float(price) * throughput("up")})
""",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_the_constants_of_files_are_parameters(name, method, tmp_path):
    (tmp_path / name).write_text(FILES[name])

    def income(lam, mean, price):
        return price * lam * (1 - 1 / sum((lam * mean) ** -k for k in range(5)))

    expected = close(exactly(income, lam=1.25, mean=0.5, price=3))
    options = "--const", "lam=1.25", "--method", method, "--sensitivities"
    assert answer("solve", tmp_path / name, *options)["sensitivities"] == {"v": expected}
    assert "integer" in solve(load(tmp_path / name), method).sensitivities("v").left_out["K"]


def test_a_measure_with_a_time_bound_is_solved_again(tmp_path):
    (tmp_path / "m.sm").write_text(FILES["m.sm"])
    (tmp_path / "m.props").write_text(
        'const double T = 0.5; "p": P=? [ F<=T n > 0 ]; "is": S>0.1 [n=0];'
    )
    run = sanpf("solve", tmp_path / "m.sm", tmp_path / "m.props", "--sensitivities", "--json")
    expected = exactly(
        lambda lam, T, mean, price: 1 - sympy.exp(-lam * T), lam=1.5, T=0.5, mean=1, price=1
    )
    assert json.loads(run.stdout)["sensitivities"] == {"p": close(expected, 1e-9)}
    assert "no sensitivities for 'is'" in run.stderr


def test_the_command_prints_and_draws_the_largest_first(tmp_path):
    model, picture = EXAMPLES / "triggers.py", tmp_path / "bars.svg"
    run = sanpf("solve", model, "--only", "customers_q2", "--sensitivities", "--plot", picture)
    assert run.stdout.index("mu2") < run.stdout.index("lam1") < run.stdout.index("mu3")
    assert "-1.22" in picture.read_text()


def test_laws_that_have_no_derivatives_say_so():
    network = load(EXAMPLES / "kanban.py", {"t": 1})
    with pytest.raises(ModelError, match="the law at a time has no"):
        transient(network, 1).sensitivities("cell1")
    lam = parameter("lam", 1.0)
    a, b = Automaton("a", lam * UP, 4), Automaton("b", 2 * DOWN, 4)
    blocking = Network([a, b], [Event("go", 2, {a: DOWN, b: UP})])
    with pytest.raises(ModelError, match="approximate"):
        solve(blocking, approximate=True).sensitivities("a")


def test_a_parameter_whose_moves_never_happen_changes_nothing(one_solve):
    never = parameter("never", 2.0) * DOWN.where(LEVEL == 0)
    result = solve(Network([Automaton("q", UP + 2 * DOWN + never, 3)]), "descriptor")
    assert result.sensitivities("q") == {"never": 0}


def buffer_with_income():
    lam = parameter("lam", 1.0)
    queue = Automaton("q", 3 * DOWN, 2)
    return lam, queue, Network([queue], [Event("in", lam, {queue: UP})])


@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_a_parameter_in_a_measure_has_the_value_that_the_model_gives_it(method):
    lam, _, network = buffer_with_income()
    found = solve(network.with_parameters(lam=2), method).sensitivities(throughput("in") / lam)
    assert found == close(exactly(lambda lam: 3 / (3 + lam), lam=2))


@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_the_parameters_of_one_measure_do_not_reach_the_next(method):
    _, queue, network = buffer_with_income()
    result = solve(network, method)
    for price in (1, 3):
        found = result.sensitivities(parameter("price", price) ** 2 * queue.state)
        assert found == close(
            exactly(lambda lam, price: price**2 * lam / (3 + lam), lam=1, price=price)
        )
    assert list(result.sensitivities("q")) == ["lam"]


@pytest.mark.parametrize("ask", ["bounds", "sensitivities"])
def test_an_answer_is_no_measure(ask):
    result = solve(buffer_with_income()[2])
    with pytest.raises(ModelError, match="plain number"):
        getattr(result, ask)(result.mean("q"))


@pytest.mark.parametrize("name", ["m.sm", "m.py"])
def test_arithmetic_on_a_result_follows_the_constants_of_its_file(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    network = load(tmp_path / name)
    twice = {key: 2 * each for key, each in solve(network).sensitivities("v").items()}
    result = solve(network.with_results({"v": 2 * network.results["v"]}))
    found = result.sensitivities("v")
    assert found == close({key: twice[key] for key in twice if key not in found.left_out})
    assert set(found.left_out) == ({"K"} if name == "m.sm" else {"K", "price"})


def test_a_constant_that_a_string_has_lost_is_left_out(tmp_path):
    (tmp_path / "m.san").write_text(FILES["m.san"])
    result = solve(load(tmp_path / "m.san"))
    found = result.sensitivities("2 * v")
    assert found == close({"mean": 2 * result.sensitivities("v")["mean"]})
    assert "write the whole measure in the file" in found.left_out["price"]
    assert set(result.sensitivities("2 * q")) == {"lam", "mean", "price"}


def test_a_parameter_may_be_the_value_of_a_state(tmp_path):
    (tmp_path / "m.py").write_text(
        "from sanpf import *\n"
        'network = Network([Automaton("q", UP + 3 * DOWN, [0.0, float(parameter("a", 1.5))])])'
    )
    assert solve(load(tmp_path / "m.py"), "descriptor").sensitivities("q") == close({"a": 0.25})


def test_every_rank_lists_the_parameters_in_one_order():
    rates = declared(**{f"p{i}": 1.0 for i in range(9)})
    network = Network([Automaton("q", math.prod(rates) * UP + DOWN, 2)])
    assert list(occurrences_by_parameter(network, [])) == [rate.name for rate in rates]


def test_a_constant_in_a_reward_at_a_time_is_no_nested_operator(tmp_path):
    (tmp_path / "m.sm").write_text(
        """ctmc const double lam = 1.5; const double price = 3;
        module q n : [0..1]; [] n = 0 -> lam : (n' = 1); endmodule
        rewards n = 0 : price; endrewards"""
    )
    (tmp_path / "m.props").write_text('"at": R=? [I=2]; "all": R=? [F n=1]; "twice": 2 * "all";')
    network = load(tmp_path / "m.sm", properties=tmp_path / "m.props")
    result, values = solve(network), {"lam": 1.5, "price": 3}
    at = exactly(lambda lam, price: price * sympy.exp(-2 * lam), **values)
    assert result.sensitivities("at") == close(at)
    assert result.sensitivities("twice") == close(
        exactly(lambda lam, price: 2 * price / lam, **values)
    )
    again = result.sensitivities(2 * network.results["twice"])
    assert again == close({"lam": -16 / 3})
    assert list(again.left_out) == ["price"]


@pytest.mark.parametrize("kind", ["[0..1]", "int"])
@pytest.mark.parametrize(
    ("value", "command", "expected"),
    [
        (0, "[] a=1 -> k : (a'=0);", -0.25),
        (0, "[] a=1 -> 2*k*a : (a'=0);", -0.5),
        (1, "[] a=1 -> 1-k : (a'=0);", 0.25),
        (0, "[] true -> (a=1 ? k : 3) : (a'=0);", -0.25),
        (0, "[go] a=1 -> (a'=0); endmodule module n b : bool; [go] true -> k : true;", -0.25),
        (0.5, "[] true -> max(k-a, 0) : (a'=0);", 0),
    ],
)
def test_a_constant_that_zeroes_a_rate_has_a_derivative(tmp_path, kind, value, command, expected):
    """With the further rate r of going down, the mean is 1 / (2 + r)."""
    flips = f"a : {kind}; [] true -> (a'=1-a);"
    path = tmp_path / "m.prism"
    path.write_text(f"ctmc const double k = {value}; module m {flips} {command} endmodule")
    assert solve(load(path)).sensitivities("a")["k"] == pytest.approx(expected, rel=1e-6)
