"""One description of an object, shown as plain text, in a terminal or as HTML.

Whatever comes from a model stays text: it is never read as markup or as a terminal's commands.
"""

from __future__ import annotations

import html
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sanpf.model.escaping import printable, printable_message

MOST_ROWS = 40
"""Rows of a table: about a screen."""
MOST_ALIKE = 3
"""Lines for messages of one kind. They show the pattern, and a count stands for the rest."""
_LONGEST_MESSAGE = 480
"""Characters: six lines of a narrow terminal."""
_GAP = 3
"""Characters between two columns, as `rich` draws them."""
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?%?")


class TextTable(NamedTuple):
    """Rows of cells under headings; with no headings, a list of names and values.

    A table that is too wide goes on below, where its first `keys` columns are repeated.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    keys: int = 1


Section = str | TextTable


def cell(value: Any) -> str:
    """A value as a table shows it."""
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def count(states: int | None) -> str:
    """A number of states, however large."""
    if states is None:
        return "infinite"
    return f"{states:,}" if states < 10**18 else f"about 10^{round(math.log10(states))}"


def abridged(headings: Sequence[str], items: Sequence[Any], row: Any = tuple) -> list[Section]:
    """A table with ``row(item)`` for the first `MOST_ROWS` items, and a word on the rest."""
    more = [f"... and {len(items) - MOST_ROWS:,} more"] if len(items) > MOST_ROWS else []
    return [TextTable(headings, [row(item) for item in items[:MOST_ROWS]]), *more] if items else []


def kind_of(message: str) -> str:
    """What messages have in common that differ only in their names, numbers and excerpts."""
    return re.sub(r"'[^']*'|\S*\d\S*", "", message.partition("\n")[0])


def brief(line: str) -> str:
    """A line of a message, less its middle if it is long. The cause leads, and the mend ends it."""
    if len(line) <= _LONGEST_MESSAGE:
        return line
    for joint in ("; ", ", ", " "):  # whole clauses if possible
        end = line.find(joint, len(line) - _LONGEST_MESSAGE // 2)
        start = line.rfind(joint, 0, _LONGEST_MESSAGE - (len(line) - end))
        if end > 0 and start > 0:
            return f"{line[:start]}{joint}[...]{line[end:]}"
    return f"{line[: _LONGEST_MESSAGE // 2]}[...]{line[-_LONGEST_MESSAGE // 2 :]}"


def as_text(sections: Iterable[Section], width: int = 100) -> str:
    """The sections as plain text. Words fold to fit the width, but never a number."""
    from rich.console import Console

    page = io.StringIO()
    console = Console(file=page, width=width, color_system=None, force_jupyter=False)
    for part in _laid_out(sections, width):
        console.print(part, crop=False)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def _laid_out(sections: Iterable[Section], width: int) -> Iterator[Any]:
    from rich.text import Text

    was_table = None
    for section in sections:
        is_table = isinstance(section, TextTable)
        for part in (
            [Text(printable_message(section))]
            if isinstance(section, str)
            else _grids(section, width)
        ):
            if was_table or (is_table and was_table is not None):
                yield Text()
            was_table = is_table
            yield part


def _grids(table: TextTable, width: int) -> Iterator[Any]:
    """A table for `rich`, in as many parts as its columns need."""
    from rich import box
    from rich.cells import cell_len
    from rich.table import Table
    from rich.text import Text

    def longest(texts: Iterable[str]) -> int:
        return max(map(cell_len, texts), default=1)

    headings = list(map(cell, table.headings)) or [""] * len(table.rows[0])
    rows = [list(map(cell, row)) for row in table.rows]
    columns = list(zip(headings, *rows, strict=True))
    words = [" ".join(column).split() for column in columns]
    numbers = [longest(filter(_NUMBER.fullmatch, own)) for own in words]
    snug = [max(n, min(longest(own), width // 2)) for n, own in zip(numbers, words, strict=True)]
    parts = [list(range(min(table.keys + 1, len(columns))))]
    for number in range(len(parts[0]), len(columns)):
        if sum(snug[each] + _GAP for each in parts[-1]) + snug[number] > width:
            parts.append(list(range(table.keys)))
        parts[-1].append(number)
    for part in parts:
        widths = {each: max(longest(columns[each]), 1) for each in part}
        for least in (snug, numbers):
            for _ in range(sum(widths.values()) + _GAP * (len(part) - 1) - width):
                if loose := [each for each in part if widths[each] > least[each]]:
                    widths[max(loose, key=widths.__getitem__)] -= 1
        grid = Table(
            box=box.SIMPLE_HEAD,
            show_edge=False,
            padding=0,
            show_header=bool(table.headings),
            width=sum(widths.values()) + _GAP * (len(part) - 1),
        )
        # Empty columns make the gaps, since versions of `rich` measure padding differently.
        for each in part:
            if grid.columns:
                grid.add_column(width=1)
            grid.add_column(Text(headings[each]), overflow="fold", width=widths[each])
        for row in rows:
            grid.add_row(*[text for each in part for text in (None, Text(row[each]))][1:])
        yield grid


def as_html(sections: Iterable[Section]) -> str:
    """The sections as a fragment of HTML."""

    def entry(tag: str, text: str) -> str:
        style = "text-align:left" + ";white-space:nowrap" * bool(_NUMBER.fullmatch(text))
        return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

    def line(tag: str, values: Iterable[Any]) -> str:
        return f"<tr>{''.join(entry(tag, cell(value)) for value in values)}</tr>"

    parts = []
    for section in sections:
        if isinstance(section, str):
            parts.append(f"<p>{html.escape(printable_message(section))}</p>")
        else:
            head = f"<thead>{line('th', section.headings)}</thead>" if section.headings else ""
            body = "".join(line("td", row) for row in section.rows)
            parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
    return "\n".join(parts)


class Displayed:
    """Gives a class that can list its `_sections` a display for `print`, `rich` and Jupyter."""

    def _sections(self) -> Iterable[Section]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._sections())

    def __rich_console__(self, console: Any, options: Any) -> Iterator[Any]:
        return _laid_out(self._sections(), options.max_width)

    def _repr_html_(self) -> str:
        return as_html(self._sections())
