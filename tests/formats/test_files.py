"""Files as people save them, files that are no models, scripts, and damaged files."""

import random
import re
import subprocess
import sys

import pytest

from sanpf import ModelError, SanpfError, Unstable, evaluate, load
from sanpf.formats.common import limits, tables
from tests.formats.support import load_marked, load_text, warnings_of
from tests.shared import ROOT

EXAMPLES = ROOT / "examples"
SAMPLES = ["closed_cycle.san", "closed_cycle.prism", "iterated_deletion.pepa"]
SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1", errors="ignore") + b"// \x85 x = 1;\n",
    "windows-1252": lambda text: text.encode("cp1252"),
    "tabs and hard spaces": lambda text: text.replace("  ", "\t").replace(" =", "\xa0=").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "dos end mark": lambda text: text.encode() + b"\x1a",
}
SCRIPT = """from sanpf import *
queue = Automaton("q", F=parameter("lam", 1) * UP + 2 * DOWN, states=NATURALS)
network = Network([queue])
results = {"busy": queue.state > 0}
assert __name__ != "__main__"
"""


@pytest.mark.parametrize("sample", SAMPLES)
def test_however_it_is_saved_the_result_is_the_same(tmp_path, sample):
    expected = evaluate(load(EXAMPLES / sample))
    text = "// “Café” – l'été\n" + (EXAMPLES / sample).read_text(encoding="utf-8")
    for way, save in SAVED_AS.items():
        path = tmp_path / sample.upper()
        path.write_bytes(save(text))
        assert evaluate(load(path)) == expected, way


def test_lines_are_counted_alike_whatever_ends_them(tmp_path):
    path = tmp_path / "a.prism"
    path.write_bytes("ctmc\r\n\r\n\tmodule M é".encode("utf-16"))
    with pytest.raises(ModelError, match=r"a\.prism:3:11: .*\n     module M é\n {14}\^"):
        load(path)


def test_what_is_no_model_is_named(tmp_path):
    (tmp_path / "folder.san").mkdir()
    (tmp_path / "empty.pepa").write_text("// nothing")
    (tmp_path / "blank.san").write_text("")
    (tmp_path / "picture.prism").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    for name, said in {
        "absent.san": "no such file",
        "folder.san": "cannot read",
        "empty.pepa": "no equation",
        "blank.san": "holds no model",
        "picture.prism": "not a text file",
        "model.txt": r"must end in \.py, \.san",
        "model.props": "give the model first",
    }.items():
        with pytest.raises(ModelError, match=said):
            load(tmp_path / name)
    with pytest.raises(ModelError, match="takes no property file"):
        load(EXAMPLES / "closed_cycle.san", properties=EXAMPLES / "repair.props")
    with pytest.raises(ModelError, match="has no dialect"):
        load(EXAMPLES / "closed_cycle.prism", dialect=2007)
    with pytest.raises(ModelError, match="give a finite number"):
        load(EXAMPLES / "closed_cycle.san", {"mu1": "fast"})


def test_limits_on_size_and_nesting(tmp_path):
    with (tmp_path / "huge.san").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(ModelError, match="limit of 16 MiB"):
        load(tmp_path / "huge.san")
    assert "deeper than 100" in load_marked(tmp_path, "pepa", "x =\n" + "(" * 100 + "§" + "(" * 900)
    hidden = "// " + "(" * 200 + "\n% " + "[" * 200 + "\n/* " + "{" * 200 + " */ P = (a, 1).P;"
    assert load_text(tmp_path, "pepa", hidden).actions == ["a"]
    doubling = "".join(f"f{k + 1}(x) = f{k}(f{k}(x));" for k in range(30))
    with pytest.raises(ModelError, match="100,000 operands"):
        load_text(tmp_path, "pepa", f"f0(x) = x + 1; {doubling} P[n] = (a, f30(n)).P[n+1];")
    deep = "x = " + "1 + (" * 99 + "1" + ")" * 99 + "; P = (a, x).P;"
    assert evaluate(load_text(tmp_path, "pepa", deep))["throughput(a)"] == pytest.approx(100)
    backwards = "".join(f"x{k} = x{k + 1};" for k in range(2000))
    with pytest.raises(ModelError, match="nested too deeply"):
        load_text(tmp_path, "pepa", f"{backwards} x2000 = 1; P = (a, x0).P;")


def test_a_script_with_constants(tmp_path):
    assert evaluate(load_text(tmp_path, "py", SCRIPT, {"lam": "1.5"})) == {
        "busy": pytest.approx(0.75)
    }
    with pytest.raises(ModelError, match="no constant 'lamb'; did you mean 'lam'"):
        load_text(tmp_path, "py", SCRIPT, {"lamb": 1})


def test_faults_in_a_script(tmp_path):
    assert "ZeroDivisionError" in load_marked(tmp_path, "py", "def f():\n    return §1 / 0\nf()")
    assert "SyntaxError" in load_marked(tmp_path, "py", "x = 1\ny = §)")
    assert "SystemExit" in load_marked(tmp_path, "py", "§raise SystemExit(3)")
    with pytest.raises(Unstable, match=r"model\.py:6:1: "):
        load_text(tmp_path, "py", SCRIPT + "solve(network)", {"lam": 3})
    with pytest.raises(ModelError, match="must set network"):
        load_text(tmp_path, "py", "net = 1")


def test_a_script_does_not_wait_for_lark(tmp_path):
    (tmp_path / "model.py").write_text(SCRIPT)
    code = "import sys, sanpf; sanpf.load(sys.argv[1]); sys.exit('lark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "model.py"]).returncode == 0


def mutated(text, chance):
    """The text with a few words dropped, doubled, swapped or replaced, or cut short."""
    words = re.findall(r"\w+|\s+|.", re.sub(r"//.*", "", text))
    odd = ["0", "-1", "1e999", "0.5", "(0/0)", "true", "T", '""', "()", "[]", "9" * 30, "é"]
    for _ in range(chance.choice([1, 1, 2, 3])):
        solid = [place for place, word in enumerate(words) if word.strip()] or [0]
        here, there = chance.choice(solid), chance.choice(solid)
        alike = [
            w
            for w in words
            if (w[:1].isalpha(), w[:1].isdigit())
            == (words[here][:1].isalpha(), words[here][:1].isdigit())
        ]
        match chance.randrange(8):
            case 0:
                words[here] = ""
            case 1:
                words[here] += " " + words[here]
            case 2:
                words[here], words[there] = words[there], words[here]
            case 3:
                words = words[: here + 1]
            case 4:
                words[here] = chance.choice(odd)
            case _:
                words[here] = chance.choice(alike)
    return "".join(words)


@pytest.mark.parametrize(
    "sample", [*SAMPLES, "resource_sharing.san", "repair.prism", "repair.props", "reset_cycle.pepa"]
)
def test_damaged_files_give_a_network_or_an_error_of_sanpf(tmp_path, sample):
    text, chance = (EXAMPLES / sample).read_text(encoding="utf-8"), random.Random(sample)
    path, outcomes = tmp_path / sample, set()
    model, properties = (EXAMPLES / "repair.prism", path) if "props" in sample else (path, None)
    for _ in range(80):
        path.write_text(mutated(text, chance), encoding="utf-8")
        try:
            network, _ = warnings_of(lambda: load(model, properties=properties))
            outcomes.add("read")
            if network.finite:
                network.descriptor()
        except SanpfError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_parser_tables_are_kept_rebuilt_when_damaged_and_not_needed(tmp_path, monkeypatch):
    def parses():
        return tables.parser_for('start: "a"+', ["start"]).parse("aa").meta.end_pos == 2

    monkeypatch.setattr(tables, "cache_from_source", lambda _: tmp_path / "no" / "way" / "x.pyc")
    assert parses()
    monkeypatch.setattr(tables, "cache_from_source", lambda _: tmp_path / "x.pyc")
    assert parses()
    (kept,) = tmp_path.iterdir()
    assert parses()
    kept.write_bytes(kept.read_bytes()[:50])
    assert parses()
    assert kept.stat().st_size > 50


@pytest.mark.parametrize(
    ("ending", "text", "sizes", "fingerprint"),
    [
        (
            "prism",
            """ctmc module A x:[0..300]; [] x<300 -> (x'=x+1); [] x>0 -> 2:(x'=0); endmodule
            module W z:[0..9]; [] true -> (z'=mod(z+x,7)); endmodule""",
            [301, 7],
            "8486bd135b3c53968eb0a7381f6b3dfe",
        ),
        (
            "pepa",
            "P = (go, 2).P1; P1 = (back, 1).P; Q = (go, 5).Q1; Q1 = (rest, 4).Q; P <go> Q",
            [2, 2],
            "a5a7e5ba69bcc9f5f9fac3427ab46d9f",
        ),
    ],
    ids=["a copying update", "apparent rates"],
)
def test_a_file_keeps_the_fingerprint_that_its_checkpoints_bear(
    tmp_path, ending, text, sizes, fingerprint
):
    network = load_text(tmp_path, ending, text)
    assert [automaton.states.size for automaton in network.automata] == sizes
    assert network.descriptor().fingerprint.hex() == fingerprint
