"""The paper's case, and timing that is fair on a noisy machine."""

import os
import platform
import time
from importlib.metadata import version

import jax
import numpy as np

import diffpsf as dp

NA, WAVELENGTH, N_IMMERSION = 1.2, 0.51, 1.33
GRID = dp.Grid((65, 127, 127), (0.1, 0.083, 0.083))
ABERRATION = {5: 0.03, 6: -0.02, 7: 0.02, 8: -0.03, 11: 0.02}


def microscope(polarization):
    return dp.Microscope(NA, WAVELENGTH, N_IMMERSION, polarization=polarization)


def error(psf, reference):
    """Relative square error after one least-squares scale, since the peers scale their own way."""
    psf, reference = np.asarray(psf, float), np.asarray(reference, float)
    psf = psf * np.vdot(psf, reference) / np.vdot(psf, psf)
    return np.sum((psf - reference) ** 2) / np.sum(reference**2)


def race(contestants, rounds=7, seconds=0.3):
    """Median seconds per call, after warming up. Turns alternate, so that drift hits all alike."""
    times = {name: [] for name in contestants}
    for turn in range(rounds + 1):
        for name, call in contestants.items():
            end = time.perf_counter() + seconds
            while (start := time.perf_counter()) < end:
                jax.block_until_ready(call())
                if turn:
                    times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values)) for name, values in times.items()}


def describe(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    device = jax.devices()[0].device_kind
    print(f"{device}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")
