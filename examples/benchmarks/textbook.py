"""Textbook models in PRISM's language, for the race. Each has one property, ``"v"``."""

from __future__ import annotations

from collections.abc import Callable, Iterable

Texts = tuple[str, str]
"""A model and its properties."""


def _texts(modules: Iterable[str], reward: str, formulas: str = "") -> Texts:
    model = "\n".join(["ctmc", formulas, *modules, f'rewards "v" true : {reward}; endrewards\n'])
    return model, '"v": R{"v"}=? [ S ];\n'


def _module(name: str, top: int, up: tuple[str, str], down: str) -> str:
    """A counter that rises under a guard at a rate, and falls at a rate."""
    return (
        f"module {name.upper()}\n"
        f"  {name} : [0..{top}];\n"
        f"  [] {name}<{top} & {up[0]} -> {up[1]} : ({name}'={name}+1);\n"
        f"  [] {name}>0 -> {down} : ({name}'={name}-1);\n"
        "endmodule"
    )


def torus(rows: int = 4, columns: int = 5) -> Texts:
    """Glauber dynamics on a torus whose sites are declared row by row."""

    def site(i: int, j: int) -> str:
        around = (i, j + 1), (i, j - 1), (i + 1, j), (i - 1, j)
        field = f"(2*({'+'.join(f's{a % rows}_{b % columns}' for a, b in around)})-3.98)"
        up, down = (f"1/(1+pow(2.718281828459045,{twice}*{field}))" for twice in (-2, 2))
        return _module(f"s{i}_{j}", 1, ("true", up), down)

    return _texts((site(i, j) for i in range(rows) for j in range(columns)), "s0_0")


def shortest_queue(room: int = 400) -> Texts:
    """An arrival joins the shorter of two queues, at load 0.95."""
    queues = (
        _module(own, room, (f"{own}<={other}", f"({own}={other} ? 0.95 : 1.9)"), "1")
        for own, other in (("q0", "q1"), ("q1", "q0"))
    )
    return _texts(queues, "q0")


def long_queue_first(room: int = 250_000) -> Texts:
    """A long buffer at load 0.99 that is declared before its four on-off sources."""
    buffer = _module("q", room, ("on>0", "0.495*on"), "1")
    return _texts([buffer, _module("on", 4, ("true", "0.01*(4-on)"), "0.01*on")], "q")


def clients(count: int = 100, resources: int = 3, slowing: float = 0.0) -> Texts:
    """Unequal clients share resources. The first is `slowing` slower while all are taken."""
    full = f"(busy={resources} ? {1 - slowing} : 1)"
    modules = (
        _module(
            f"c{i}",
            1,
            (f"busy<{resources}", f"{0.3 + 0.05 * i:.2f}"),
            f"{1 + 0.1 * i:.1f}" if i or not slowing else full,
        )
        for i in range(count)
    )
    return _texts(modules, "busy", f"formula busy = {'+'.join(f'c{i}' for i in range(count))};")


def _one_module(ranges: str, commands: Iterable[str], reward: str, query: str) -> Texts:
    module = "\n".join(["module M", ranges, *(f"[] {each};" for each in commands), "endmodule"])
    return _texts([module], reward)[0], f'"v": R{{"v"}}=? [ {query} ];\n'


def epidemic(query: str, people: int = 900) -> Texts:
    """Kermack and McKendrick's susceptible and infected people, who recover for good."""
    commands = (
        f"s>0 & i>0 & i<{people} -> 2*s*i/{people} : (s'=s-1) & (i'=i+1)",
        "i>0 -> i : (i'=i-1)",
    )
    ranges = f"s : [0..{people}] init {people - 5}; i : [0..{people}] init 5;"
    return _one_module(ranges, commands, "i", query)


def repressilator(most: int = 70) -> Texts:
    """Three proteins, each of which represses the next."""
    pairs = "ac", "ba", "cb"
    made = (f"{x}<{most} -> 1+40/(1+pow({y}/8,3)) : ({x}'={x}+1)" for x, y in pairs)
    lost = (f"{x}>0 -> {x} : ({x}'={x}-1)" for x, _ in pairs)
    return _one_module(" ".join(f"{x} : [0..{most}];" for x in "abc"), [*made, *lost], "a", "S")


def call_centre(room: int = 300) -> Texts:
    """Two pools of agents with impatient callers. The second takes what waits for the first."""
    commands = (
        f"a<{room} -> 18 : (a'=a+1)",
        f"b<{room} -> 7 : (b'=b+1)",
        "a>0 -> min(a,15) + 0.1*max(a-15,0) : (a'=a-1)",
        "b>0 -> 0.9*min(b,10-x) + 0.05*max(b-10+x,0) : (b'=b-1)",
        "a>15 & b+x<10 -> 30 : (a'=a-1) & (x'=x+1)",
        "x>0 -> 0.8*x : (x'=x-1)",
    )
    return _one_module(f"a : [0..{room}]; b : [0..{room}]; x : [0..10];", commands, "a", "S")


ONE_MODULE: dict[str, Callable[[], Texts]] = {
    "call centre": call_centre,
    "repressilator": repressilator,
    "epidemic at t=4": lambda: epidemic("I=4"),
    "epidemic to its end": lambda: epidemic("F i=0"),
}
TEXTBOOK: dict[str, Callable[[], Texts]] = {
    "torus 4x5": torus,
    "shortest_queue": shortest_queue,
    "long_queue_first": long_queue_first,
    "near_product_form": lambda: clients(20, 10, 0.01),
    "clients": clients,
}
