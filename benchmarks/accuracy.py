"""The error of the default sampling on many random optics, of which the tests run the first few."""

import sys
from pathlib import Path

import numpy as np
from common import Target, table

import diffpsf as dp
from diffpsf.numerics._programs import free_memory_maps

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.test_sampling import error_against_finer_rule, random_optics

CASES = {dp.Polar: 100, dp.RichardsWolf: 30}


def error(method, seed):
    free_memory_maps()
    return error_against_finer_rule(method(*random_optics(seed, method is dp.RichardsWolf)))


def run(folder):
    errors = {m.__name__: [error(m, seed) for seed in range(count)] for m, count in CASES.items()}
    rows = [(name, len(e), f"{np.median(e):.0e}", f"{max(e):.0e}") for name, e in errors.items()]
    table(("method", "optics", "median relative square error", "largest"), rows)
    return [
        Target(f"{name} on random optics: below 1e-8", f"{max(e):.0e}", max(e) < 1e-8)
        for name, e in errors.items()
    ]
