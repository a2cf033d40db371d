"""Sharing a test's cases between the README's command, `pytest -m slow` and the studies."""

import pytest


def quick(cases, *chosen):
    """The cases as parameters, of which all but the `chosen` are slow."""
    assert set(chosen) <= set(cases)
    return [
        case if case in chosen else pytest.param(case, marks=pytest.mark.slow) for case in cases
    ]


def study(*values):
    """A case that CI leaves out, and that `python benchmarks studies` runs."""
    return pytest.param(*values, marks=[pytest.mark.long, pytest.mark.study])
