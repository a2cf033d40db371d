"""The time of a fit: one bead beside pyotf, from the shell, and as beads are added."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import describe

import diffpsf as dp

SCOPE = dp.Microscope(1.2, 0.52, 1.33)
GRID = dp.Grid((31, 63, 63), (0.1, 0.09, 0.09))
MODES = range(5, 23)


def light(seed, grid=GRID):
    weights = np.random.default_rng(seed).normal(size=len(MODES))
    truth = 0.06 * weights / np.linalg.norm(weights)
    model = dp.Polar(
        SCOPE, grid, dp.Pupil(dict(zip(MODES, truth, strict=True))), integrate_pixels=True
    )
    return 5e4 * np.asarray(model()), truth


def record(photons, seed):
    return (100 + 2 * np.random.default_rng(seed).poisson(photons + 20)).astype(np.uint16)


def ours(counts):
    result = dp.fit(counts, SCOPE, GRID.spacing)
    return np.array([result.zernike[j] for j in MODES])


def pyotf(counts):
    from pyotf.phaseretrieval import retrieve_phase
    from pyotf.utils import prep_data_for_PR

    optics = {"wl": 520, "na": 1.2, "ni": 1.33, "res": 90, "zres": 100}
    result = retrieve_phase(prep_data_for_PR(counts, 128, 1.1), optics, 100, 1e-6, 1e-6)
    # Its phase on its own pupil grid, projected onto the same modes. Its z runs the other way.
    axis = np.fft.fftshift(np.fft.fftfreq(128, 0.09)) * 0.52 / 1.2
    x, y = np.meshgrid(axis, axis)
    inside = np.hypot(x, y) < 1
    basis = dp.zernike.zernike_basis(range(1, 38), -x[inside], -y[inside])
    path = -np.asarray(result.phase)[inside] * 0.52 / (2 * np.pi)
    return np.linalg.lstsq(basis.T, path, rcond=None)[0][4:22]


def timed(call, *arguments, **options):
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def one_bead():
    stacks = [
        (record(photons, seed), truth) for seed, (photons, truth) in enumerate(map(light, range(6)))
    ]
    print("| one bead, 31×63×63 | time | error |\n|---|---|---|")
    for name, fit in (("diffpsf, once compiled", ours), ("pyotf", pyotf)):
        runs = [(*timed(fit, counts), truth) for counts, truth in stacks][1:]
        error = np.median([np.linalg.norm(found - truth) for found, _, truth in runs])
        print(f"| {name} | {np.median([run[1] for run in runs]):.2f} s | {1e3 * error:.1f} nm |")
    with tempfile.TemporaryDirectory() as folder:
        dp.write_stack(Path(folder, "bead.tif"), stacks[0][0], GRID.spacing)
        flags = "fit bead.tif --na 1.2 --wavelength 520nm --n-immersion 1.33 --overwrite"
        command, cache = (
            [sys.executable, "-m", "diffpsf", *flags.split()],
            {"DIFFPSF_CACHE": folder},
        )
        for name in ("first run", "later runs"):
            _, seconds = timed(
                subprocess.run,
                command,
                cwd=folder,
                env=os.environ | cache,
                check=True,
                capture_output=True,
            )
            print(f"| `diffpsf fit` with its report, {name} | {seconds:.1f} s | |")


def many_beads():
    tile = light(0, dp.Grid((21, 61, 61), GRID.spacing))[0]
    print("\n| beads, 21×41×41 each | time | peak memory so far |\n|---|---|---|")
    for rows, shown in ((1, False), (1, True), (3, True), (10, True)):
        counts = record(np.tile(tile, (1, rows, 10)), rows)
        result, seconds = timed(dp.fit, counts, SCOPE, GRID.spacing, window=41)
        if shown:
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"| {len(result.beads)} | {seconds:.1f} s | {memory:.1f} GB |")


if __name__ == "__main__":
    describe("pyotf")
    one_bead()
    many_beads()
