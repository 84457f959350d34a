"""The command ``examples``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

from typer import Argument

from sanpf.errors import ModelError
from sanpf.export import writing
from sanpf.model.checks import unknown
from sanpf.results.display import TextTable

from . import terminal

_MODELS, _COMPANIONS = (".py", ".san", ".prism", ".pepa", ".jmva", ".json"), (".props",)


def examples(
    name: Annotated[str | None, Argument(help="The example to copy.", show_default=False)] = None,
    folder: Annotated[Path, Argument(help="Where to put it.")] = Path(),
) -> None:
    """List the examples, or copy one out."""
    with terminal.guarded():
        models = shipped()
        if name is None:
            rows = [(each, summary(path)) for each, path in models.items()]
            terminal.show(
                [TextTable(["example", "what it shows"], rows), "Copy one: sanpf examples NAME"]
            )
            return
        source = models.get(name) or next(
            filter(None, (models.get(name + s) for s in _MODELS)), None
        )
        if source is None:
            raise unknown("example", name, models)
        copies = {folder / each.name: each.read_bytes() for each in [source, *companions(source)]}
        with writing(folder):
            for target, content in copies.items():
                if target.exists() and target.read_bytes() != content:
                    raise ModelError(f"{target} exists already; move it, or name another folder")
            folder.mkdir(parents=True, exist_ok=True)
            for target, content in copies.items():
                target.write_bytes(content)
        terminal.write(f"Copied. Now try: sanpf solve {' '.join(map(str, copies))}")


def shipped() -> dict[str, Path]:
    """The example models, by name."""
    return {path.name: path for path in sorted(_folder().iterdir()) if path.suffix in _MODELS}


def companions(source: Path) -> list[Path]:
    """The property files of an example."""
    paths = [source.with_suffix(s) for s in _COMPANIONS if source.suffix == ".prism"]
    return [path for path in paths if path.exists()]


def _folder() -> Path:
    """A wheel holds the examples inside the package; a checkout holds them beside it."""
    package = Path(__file__).resolve().parents[1]
    return (
        package / "_examples" if (package / "_examples").is_dir() else package.parent / "examples"
    )


def summary(path: Path) -> str:
    """What an example shows: its first line, or its title."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".json":
        return json.loads(text).get("title", "")
    lines = text.lstrip().splitlines()
    first = next(line for line in lines if not line.startswith("<?xml"))
    return first.removeprefix("<!--").removesuffix("-->").strip('"/#% ')
