"""Rules on the source that import-linter does not hold."""

import ast
from functools import cache

from tests.chains import ROOT


@cache
def trees():
    return {
        path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8"))
        for package in ("sanpf", "descriptors")
        for path in (ROOT / package).rglob("*.py")
    }


def is_number(node):
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    parts = isinstance(node, ast.Tuple | ast.BinOp | ast.UnaryOp) and ast.iter_child_nodes(node)
    return any(map(is_number, parts or ()))


def test_each_threshold_stands_alone_and_is_explained():
    bare = [
        f"{path}:{node.lineno}"
        for path, tree in trees().items()
        for node, after in zip(tree.body, [*tree.body[1:], None], strict=False)
        if isinstance(node, ast.Assign)
        and is_number(node.value)
        and (isinstance(node.targets[0], ast.Tuple) or not isinstance(after, ast.Expr))
    ]
    assert bare == []


def test_each_folder_says_what_enters_and_what_leaves():
    heads = {p: ast.get_docstring(tree) for p, tree in trees().items() if p.name == "__init__.py"}
    assert [str(p) for p, head in heads.items() if "In:" not in head or "Out:" not in head] == []
