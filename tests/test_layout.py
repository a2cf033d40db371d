"""Imports flow one way through the package, and its names and types follow the project's rules."""

import ast
import graphlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest

import diffpsf

ROOT = Path(diffpsf.__file__).parent
PACKAGES = [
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
SUBPACKAGES = {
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


def test_a_package_imports_only_from_those_before_it(graph):
    edges = {(name[0], to[0]) for name, used in graph.items() for to in used if len(name) > 1}
    assert {("methods", "optics"), ("cli", "report")} <= edges
    assert not [(a, b) for a, b in edges if PACKAGES.index(b) > PACKAGES.index(a)]


def test_a_subpackage_imports_only_from_those_before_it(graph):
    assert {name[:2] for name in graph if len(name) > 2} == {
        (part, inner) for part, inner_names in SUBPACKAGES.items() for inner in inner_names
    }
    for name, used in graph.items():
        for to in used:
            if len(name) > 2 and len(to) > 2 and name[0] == to[0]:
                assert SUBPACKAGES[to[0]].index(to[1]) <= SUBPACKAGES[to[0]].index(name[1]), (
                    name,
                    to,
                )


def test_no_modules_import_each_other(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_files_run_no_computation(graph):
    used = {to for name, used in graph.items() if name[0] == "io" for to in used}
    assert not [to for to in used if to[0] in ("methods", "metrics", "deconvolution")]
    assert {to for to in used if to[0] == "fitting"} == {("fitting",)}


SOURCES = {path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}
NODES = [node for source in SOURCES.values() for node in ast.walk(ast.parse(source))]
CLASSES = [node.name for node in NODES if isinstance(node, ast.ClassDef)]


def files_with(pattern):
    return {path.as_posix() for path, text in SOURCES.items() if re.search(pattern, text)}


def test_no_two_classes_share_a_name():
    assert not {name for name in CLASSES if CLASSES.count(name) > 1}


def test_only_public_interfaces_of_jax_and_equinox_are_used():
    assert not files_with(r"\b(jax|equinox|eqx)(\.| import .*)(interpreters|_src|internal)")


def test_compiler_options_are_set_in_one_place():
    assert files_with(r"\bxla_[a-z]") == {"numerics/_programs.py"}


def test_only_the_command_line_names_flags():
    assert {name.split("/")[0] for name in files_with(r"(?<![\w-])--[a-z]+")} == {"cli"}


def test_few_annotations_involve_any():
    aliases = re.findall(r"^\s*(\w+) = .*\bAny\b", "".join(SOURCES.values()), re.MULTILINE)
    vague = re.compile(rf"\b({'|'.join(['Any', 'PyTree', *aliases])})\b")
    hints = [getattr(node, field, None) for node in NODES for field in ("annotation", "returns")]
    hints = [ast.unparse(hint) for hint in hints if hint is not None]
    assert sum(bool(vague.search(hint)) for hint in hints) < 0.03 * len(hints)


def test_the_types_that_public_functions_return_are_public():
    modules = diffpsf, diffpsf.masks, diffpsf.metrics, diffpsf.report, diffpsf.zernike
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    public["TorchModel"] = None  # It is in diffpsf.pytorch, which needs PyTorch.
    returned = {}
    for name, value in public.items():
        members = vars(value) if inspect.isclass(value) else {name: value}
        for key, member in members.items():
            function = getattr(member, "fget", getattr(member, "__func__", member))
            if inspect.isfunction(function := inspect.unwrap(function)) and key[0] != "_":
                definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
                hint = ast.unparse(getattr(definition, "returns", None) or ast.Constant(None))
                returned |= dict.fromkeys(re.findall(r"\w+", hint), f"{name}.{key}")
    assert "FitResult" in returned
    assert not {name: at for name, at in returned.items() if name in CLASSES and name not in public}
