import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from descriptors import Checkpoint, Descriptor, Settings, Term
from descriptors.states import reachability
from descriptors.timed import squaring
from sanpf import DOWN, LEVEL, NATURALS, UP, Automaton, ModelError, Network, load, solve, until
from sanpf.numerical.compile import choices, unfolding
from sanpf.numerical.compile.legacy import LegacyChooser, is_legacy
from sanpf.numerical.lumped.choice import lumping_for
from sanpf.reductions import lumping, symmetry
from tests.chains import EXAMPLES
from tests.formats.support import load_text

KANBAN = EXAMPLES / "kanban.py"
VERSION_1 = Path(__file__).with_name("checkpoint_v1.bin")
VERSION_2_UNITS = Path(__file__).with_name("checkpoint_v2_units.bin")
WAIT_AT_STEP_8 = """
import sys, time, sanpf, descriptors
def wait(step):
    if step.iteration == 8:
        print("here", flush=True)
        time.sleep(200)
checkpoint = descriptors.Checkpoint(sys.argv[2], interval=float(sys.argv[3]))
sanpf.solve(sanpf.load(sys.argv[1], {"t": 3}), checkpoint=checkpoint, progress=wait)
"""


def stop_at(iteration):
    def progress(step):
        if step.iteration >= iteration:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(("sent", "interval"), [(signal.SIGKILL, 0), (signal.SIGINT, 1e9)])
def test_a_run_resumes_after_a_signal(tmp_path, sent, interval):
    path = tmp_path / "run.ckpt"
    script = "import signal; signal.signal(2, signal.default_int_handler)" + WAIT_AT_STEP_8
    command = [sys.executable, "-c", script, KANBAN, path, str(interval)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout.readline() == b"here\n"
        process.send_signal(sent)
    network = load(KANBAN, {"t": 3})
    resumed, fresh = solve(network, checkpoint=path), solve(network)
    assert resumed.history[0].error < 1e-3 * fresh.history[0].error
    assert resumed.throughput("arrive") == pytest.approx(fresh.throughput("arrive"), rel=1e-9)


def test_a_transient_measure_resumes_and_is_not_taken_for_another(tmp_path, monkeypatch):
    monkeypatch.setattr(squaring, "is_quicker", lambda *_: False)
    network, path, steps = load(KANBAN, {"t": 1}), tmp_path / "run.ckpt", []
    goal = "cell4 == 3 and cell1 == 3"
    with pytest.raises(KeyboardInterrupt):
        until(network, goal, 90, checkpoint=Checkpoint(path, 0), progress=stop_at(100))
    assert until(network, goal, 80, checkpoint=Checkpoint(path, 0)) == until(network, goal, 80)
    found = until(network, goal, 90, checkpoint=path, progress=steps.append)
    assert steps[0].iteration > 80
    assert found == pytest.approx(until(network, goal, 90), rel=1e-12)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_file_of_each_format_still_resumes(tmp_path, version):
    """The file of version 5 records an order that no heuristic would choose."""
    path, stored = tmp_path / "run.ckpt", VERSION_1.with_name(f"checkpoint_v{version}.bin")
    path.write_bytes(stored.read_bytes())
    result = solve(load(KANBAN, {"t": 1}), solver="power", checkpoint=path)
    assert len(result.history) < 5
    assert result.throughput("arrive") == pytest.approx(0.0925846346333826, rel=1e-8)
    assert is_legacy(Checkpoint(path)) == (version < 5)


@pytest.mark.parametrize(
    ("spoil", "constants", "message"),
    [
        (lambda data: data, {"t": 2}, "another model"),
        (lambda data: data, {"t": 1, "arrival": 2}, "other parameter values"),
        (lambda data: data[:-8], {"t": 1}, "damaged"),
        (lambda data: data[:-8] + b"\xff" * 8, {"t": 1}, "damaged"),
        (lambda data: data.replace(b'"version": 1', b'"version": 9'), {"t": 1}, "version 9"),
        (lambda data: data.replace(b'"amplification"', b'"amplificatiom"'), {"t": 1}, "header"),
        (lambda data: data.replace(b'"length": ', b'"length"; '), {"t": 1}, "header"),
        (lambda data: data.replace(b"sanpf", b"sanpg"), {"t": 1}, "header"),
        (lambda data: json.dumps({"my": "notes"}).encode(), {"t": 1}, "not a checkpoint"),
    ],
)
def test_an_unusable_file_is_refused_and_left_alone(tmp_path, spoil, constants, message):
    path, content = tmp_path / "run.ckpt", spoil(VERSION_1.read_bytes())
    path.write_bytes(content)
    with pytest.raises(ModelError, match=message):
        solve(load(KANBAN, constants), solver="power", checkpoint=path)
    assert path.read_bytes() == content


def test_a_run_that_resumed_from_version_1_can_be_stopped_and_resumed_again(tmp_path):
    path, network = tmp_path / "run.ckpt", load(KANBAN, {"t": 1})
    path.write_bytes(VERSION_1.read_bytes())
    with pytest.raises(KeyboardInterrupt):
        solve(network, solver="power", tol=1e-14, checkpoint=path, progress=stop_at(2))
    assert b'"version": 5' in path.read_bytes()
    assert Checkpoint(path).stored_version == 1
    result = solve(network, solver="power", checkpoint=path)
    assert len(result.history) < 5
    assert result.throughput("arrive") == pytest.approx(0.0925846346333826, rel=1e-8)
    assert Checkpoint(VERSION_1.with_name("checkpoint_v2.bin")).stored_version == 2
    assert Checkpoint(tmp_path / "none").stored_version is None


def test_a_run_of_version_2_resumes_on_the_states_that_it_had(tmp_path):
    """Its copies of several automata are counted only in a new run."""
    (path := tmp_path / "run.ckpt").write_bytes(VERSION_2_UNITS.read_bytes())
    modes = [Automaton(f"m{i}", UP + DOWN, 2) for i in range(3)]
    buffers = [Automaton(f"b{i}", modes[i].state * UP + DOWN, 2) for i in range(3)]
    network = Network([*modes, *buffers])
    resumed = solve(network, "descriptor", solver="power", checkpoint=path)
    assert len(resumed.history) < 5 and not resumed.notes
    assert resumed.mean("b0") == pytest.approx(0.3, rel=1e-8)
    fresh = solve(network, "descriptor", checkpoint=tmp_path / "new.ckpt")
    assert "3 copies" in fresh.notes[0]


def reverse_the_order(monkeypatch):
    monkeypatch.setattr(choices, "chosen_order", lambda _, sizes: list(sizes)[::-1])


def move_the_split(monkeypatch):
    monkeypatch.setattr(reachability, "rebalanced", lambda s: s.regridded(not s.grid.split))


def unfold_everything(monkeypatch):
    monkeypatch.setattr(unfolding, "_LEAST_STATES", 0)


def count_nothing(monkeypatch):
    monkeypatch.setattr(symmetry, "_worth_counting", lambda *_: [])


def fuse_nothing(monkeypatch):
    monkeypatch.setattr(lumping, "units", lambda *_: [])


def coupled_queues(_, states=6, name="q"):
    """The second never returns to 0, so the closed class is a region of the states."""
    first = Automaton(f"{name}0", UP + 2 * DOWN, states)
    moves = (1 + (first.state > 0)) * UP + 3 * (LEVEL > 1) * DOWN
    return Network([first, Automaton(f"{name}1", moves, 5), Automaton(f"{name}2", UP + DOWN, 4)])


def one_module(folder):
    text = """ctmc module m a : [0..5]; b : [0..3];
      [] a < 5 -> 1 + b : (a'=a+1);  [] a > 0 -> 3 : (a'=a-1);
      [] b < 3 -> 1 : (b'=b+1);      [] b > 0 -> 1 + a : (b'=b-1);
    endmodule"""
    return load_text(folder, "prism", text)


def clients(_):
    modes = [Automaton(f"m{i}", UP + 2 * DOWN, 2) for i in range(4)]
    buffers = [Automaton(f"b{i}", modes[i].state * UP + DOWN, 2) for i in range(4)]
    return Network([*modes, *buffers])


@pytest.mark.parametrize("changed_first", [False, True])
@pytest.mark.parametrize(
    ("change", "build"),
    [
        (reverse_the_order, coupled_queues),
        (move_the_split, coupled_queues),
        (unfold_everything, one_module),
        (count_nothing, clients),
        (fuse_nothing, clients),
    ],
)
def test_a_resumed_run_follows_the_recorded_choices(tmp_path, change, build, changed_first):
    def run(name, changed):
        with pytest.MonkeyPatch.context() as patch:
            if changed:
                change(patch)
            result = solve(
                build(tmp_path), "descriptor", solver="power", checkpoint=tmp_path / name
            )
            return len(result.history), result.vector, header_of(tmp_path / name)

    steps, law, saved = run("run.ckpt", changed_first)
    fresh = run("other.ckpt", not changed_first)[2]
    assert fresh["records"][0]["stage"] != saved["records"][0]["stage"]
    resumed_steps, resumed_law, resaved = run("run.ckpt", not changed_first)
    assert resumed_steps < 5 < steps
    assert resaved["choices"] == saved["choices"]
    np.testing.assert_allclose(resumed_law, law, atol=1e-9)


def header_of(path):
    return json.loads(path.read_bytes().partition(b"\n")[0])


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
def test_each_model_and_each_cut_of_a_run_has_its_own_record(tmp_path, monkeypatch):
    def run():
        options = {"solver": "power", "checkpoint": Checkpoint(tmp_path / "run.ckpt")}
        first = solve(coupled_queues(None, NATURALS), "descriptor", truncate=8, **options)
        deeper = solve(coupled_queues(None, NATURALS), "descriptor", truncate=9, **options)
        last = solve(coupled_queues(None, name="r"), "descriptor", **options)
        return [len(each.history) for each in (first, deeper, last)]

    steps = run()
    recorded = header_of(tmp_path / "run.ckpt")["choices"]
    assert sorted(c["order"][0] for c in recorded.values() if "order" in c) == ["q0", "q0", "r0"]
    reverse_the_order(monkeypatch)
    assert run()[-1] < 5 < steps[-1]
    assert header_of(tmp_path / "run.ckpt")["choices"] == recorded


def test_a_recorded_lumping_is_proved_again(tmp_path):
    """The two models differ only in a matrix, so their choices have one key."""

    def machines(last):
        rates = [np.array([[0, 1.0], [repair, 0]]) for repair in (2, 2, 2, last)]
        return Network([Automaton(f"m{i}", own) for i, own in enumerate(rates)])

    checkpoint = Checkpoint(tmp_path / "run.ckpt")
    for last, count in [(2, 4), (5, 3)]:
        assert lumping_for(machines(last), Settings(checkpoint=checkpoint)).groups[0].count == count
    assert len(checkpoint._choices) == 1


@pytest.mark.parametrize(
    ("version", "order"), [(1, "abcdefgh"), (2, "hdfcgaeb"), (3, "hdfcgeba"), (4, "hdfcgeba")]
)
def test_the_orders_of_versions_1_to_4_stay_as_they_were(version, order, monkeypatch):
    reverse_the_order(monkeypatch)
    sizes = dict(zip("abcdefgh", [40, 3, 4, 3, 5, 2, 6, 3], strict=True))
    couplings = [(set(pair), set()) for pair in ["ea", "eb", "ag", "gc", "ch", "hd", "df"]]
    chooser = LegacyChooser(Checkpoint(VERSION_1.with_name(f"checkpoint_v{version}.bin")))
    assert "".join(chooser.order(couplings, sizes)) == order


def test_a_flipped_bit_in_any_byte_is_noticed(tmp_path):
    path, owner = tmp_path / "run.ckpt", Descriptor([2], [Term([np.eye(2)[::-1]], 1.0)])

    def opened():
        checkpoint = Checkpoint(path)
        checkpoint.claim(b"model")
        return checkpoint

    opened().save(b"late", owner, np.array([0.25, 0.75]), {"step": 8, "sums": [[0.5, 0.5]]})
    opened().save(b"early", owner, np.array([0.5, 0.5]), {"amplification": {}})
    assert opened().load(b"late", owner)[0].tolist() == [0.25, 0.75]
    content = path.read_bytes()
    for bit in range(0, 8 * len(content), 7):
        spoilt = bytearray(content)
        spoilt[bit // 8] ^= 1 << bit % 8
        path.write_bytes(spoilt)
        with pytest.raises(ModelError, match="is damaged"):
            [opened().load(stage, owner) for stage in (b"early", b"late")]


def test_a_stage_of_a_version_1_file_outlives_the_saves_of_an_earlier_stage(tmp_path):
    path, owner = tmp_path / "run.ckpt", load(KANBAN, {"t": 1}).descriptor()
    path.write_bytes(VERSION_1.read_bytes())
    line, data = VERSION_1.read_bytes().split(b"\n", 1)
    header, checkpoint = json.loads(line), Checkpoint(path)
    checkpoint.claim(bytes.fromhex(header["model"]))
    checkpoint.save(b"earlier", owner, owner.initial(), {})
    vector, _ = Checkpoint(path).load(bytes.fromhex(header["records"][0]["stage"]), owner)
    assert vector.tobytes() == data
