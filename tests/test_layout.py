"""Imports flow one way through the package."""

import ast
from pathlib import Path

import diffpsf

ROWS = [
    "numerics",
    "optics",
    "methods",
    "metrics",
    "imaging",
    "fitting",
    "deconvolution",
    "io",
    "report",
    "cli",
]


def test_a_part_imports_only_from_those_before_it():
    root, seen = Path(diffpsf.__file__).parent, set()
    for path in root.glob("*/*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                seen.add(edge := (path.parent.name, node.module.split(".")[0]))
                assert ROWS.index(edge[1]) < ROWS.index(edge[0]), f"{path.name}: {edge}"
    assert ("methods", "optics") in seen
