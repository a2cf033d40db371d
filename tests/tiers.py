"""Sharing a test's cases between the README's command and `pytest -m slow`."""

import pytest


def quick(cases, *chosen):
    """The cases as parameters, of which all but the `chosen` are slow."""
    assert set(chosen) <= set(cases)
    return [
        case if case in chosen else pytest.param(case, marks=pytest.mark.slow) for case in cases
    ]
