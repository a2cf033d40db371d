"""The time of a fit: one bead beside pyotf, from the shell, and as beads are added."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Target, duration, in_new_process, installed, table, timed, with_peak_memory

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


def one_bead():
    stacks = [
        (record(photons, seed), truth) for seed, (photons, truth) in enumerate(map(light, range(6)))
    ]
    fits = {"diffpsf, once compiled": ours} | ({"pyotf": pyotf} if installed("pyotf") else {})
    runs = {name: [] for name in fits}
    for counts, truth in stacks:
        for name, fit in fits.items():
            found, seconds = timed(fit, counts)
            runs[name].append((seconds, np.linalg.norm(found - truth)))
    medians = {name: np.median(values[1:], axis=0) for name, values in runs.items()}
    rows = [(name, duration(t), f"{1e3 * error:.1f} nm") for name, (t, error) in medians.items()]
    table(("one bead, 31×63×63", "time", "error"), [*rows, *from_the_shell(stacks[0][0])])
    if "pyotf" not in medians:
        return []
    speed, accuracy = medians["pyotf"] / medians["diffpsf, once compiled"]
    aim = "One bead: faster than pyotf, with under a fifth of its error"
    measured = f"{speed:.1f}×, with 1/{accuracy:.0f} of its error"
    return [Target(aim, measured, speed > 1 and accuracy > 5)]


def from_the_shell(counts):
    flags = "fit bead.tif --na 1.2 --wavelength 520nm --n-immersion 1.33 --overwrite"
    with tempfile.TemporaryDirectory() as folder:
        dp.write_stack(Path(folder, "bead.tif"), counts, GRID.spacing)
        command = [sys.executable, "-m", "diffpsf", *flags.split()]
        options = {"cwd": folder, "env": os.environ | {"DIFFPSF_CACHE": folder}}
        for name in ("first run", "later runs"):
            seconds = timed(subprocess.check_output, command, **options)[1]
            yield f"`diffpsf fit` with its report, {name}", duration(seconds), ""


def many_beads(count):
    """How many of so many in a 2048×2048×41 stack were used, and the seconds and bytes they took."""
    tile, rng = light(0, dp.Grid((41, 111, 111), GRID.spacing))[0], np.random.default_rng(0)
    counts = np.empty((41, 2048, 2048), np.uint16)
    dark = record(np.zeros(counts.shape[1:]), 0)
    for plane in counts:
        plane[:] = np.roll(dark, rng.integers(dark.size))
    for place in rng.permutation(18 * 18)[:count]:
        y, x = 113 * np.array(divmod(place, 18)) + 5
        counts[:, y : y + 111, x : x + 111] = record(tile, place)
    dp.fit(counts[:, y : y + 111, x : x + 111], SCOPE, GRID.spacing)
    used = []
    seconds, size = with_peak_memory(lambda: used.extend(dp.fit(counts, SCOPE, GRID.spacing).beads))
    return len(used), seconds, size


def crowds():
    few, many = (in_new_process(many_beads, count) for count in (30, 300))
    rows = [
        (count, duration(seconds), f"{size / 1e9:.2f} GB") for count, seconds, size in (few, many)
    ]
    table(("beads in 2048×2048×41 voxels", "time", "memory beyond the stack"), rows)
    return [
        Target("300 beads: 12× the time of 30", f"{many[1] / few[1]:.1f}×", many[1] < 12 * few[1]),
        Target("300 beads: 1.5 GB beyond the stack", rows[1][2], many[2] < 1.5e9),
    ]


def run(folder):
    return one_bead() + crowds()
