"""Imports flow one way through the package, its parts and their rooms."""

import ast
import graphlib
from pathlib import Path

import pytest

import diffpsf

ROOT = Path(diffpsf.__file__).parent
ROWS = [
    "_types",
    "_errors",
    "_atomic",
    "_progress",
    "numerics",
    "optics",
    "methods",
    "metrics",
    "imaging",
    "parameters",
    "inference",
    "fitting",
    "deconvolution",
    "io",
    "jobs",
    "report",
    "cli",
    "napari",
]
ROOMS = {
    "methods": ["planning", "polar", "radial", "fourier"],
    "imaging": ["modalities"],
    "fitting": ["detect", "diagnose", "beads"],
    "deconvolution": ["learned"],
    "io": ["readers", "writers"],
}


def imports(path):
    """The package's modules that a file imports anywhere, inside functions too."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            absolute = [alias.name for alias in node.names if alias.name.startswith("diffpsf")]
            assert not absolute or package == ("cli",), f"{path.name} imports the whole package"
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*package[: len(package) + 1 - node.level], *(node.module or "").split("."))
            base = tuple(filter(None, base))
            for alias in node.names:
                inner = ROOT.joinpath(*base, alias.name).with_suffix(".py").exists()
                yield (*base, alias.name) if inner else base
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("diffpsf"), f"{path.name}: import relatively"


@pytest.fixture(scope="module")
def graph():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
    return {name: set(imports(path)) - {()} for name, path in modules.items()}


def test_a_part_imports_only_from_those_before_it(graph):
    edges = {(name[0], to[0]) for name, used in graph.items() for to in used if len(name) > 1}
    assert {("methods", "optics"), ("cli", "report")} <= edges
    assert not [(a, b) for a, b in edges if ROWS.index(b) > ROWS.index(a)]


def test_a_room_imports_only_from_those_before_it(graph):
    assert {name[:2] for name in graph if len(name) > 2} == {
        (part, room) for part, rooms in ROOMS.items() for room in rooms
    }
    for name, used in graph.items():
        for to in used:
            if len(name) > 2 and len(to) > 2 and name[0] == to[0]:
                assert ROOMS[to[0]].index(to[1]) <= ROOMS[to[0]].index(name[1]), (name, to)


def test_no_modules_import_each_other(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_files_run_no_computation(graph):
    used = {to for name, used in graph.items() if name[0] == "io" for to in used}
    assert not [to for to in used if to[0] in ("methods", "metrics", "deconvolution")]
    assert {to[1] for to in used if to[0] == "fitting"} == {
        "_result",
        "_channel_fit",
        "_document",
        "detect",
        "diagnose",
    }
