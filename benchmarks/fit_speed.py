"""The time of a fit: one bead beside its peers, from the shell, and as beads are added."""

import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Target, duration, in_new_process, table, timed, with_peak_memory

import diffpsf as dp

SCOPE = dp.Microscope(1.2, 0.52, 1.33)
GRID = dp.Grid((31, 63, 63), (0.1, 0.09, 0.09))
MODES = range(5, 23)
SIDES = 63, 27
"""The whole stack, and the box that uiPSF cuts by default."""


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


def uipsf(counts):
    """It takes photons, so it is told the camera's offset and gain, which diffpsf estimates."""
    import torch
    from uipsf import Batch, Optics
    from uipsf.workflows import calibrate_beads

    photons = torch.tensor((counts - 100.0) / 2, dtype=torch.float32)[None, None]
    z = Batch.z_from_objective(torch.tensor(1e3 * GRID.z, dtype=torch.float32))
    found = calibrate_beads(Batch(photons, z), Optics(1.2, 520, 1.33, 1.33, (90, 90)))
    modes, phase = found.model.channels[0].psf.pupil.phase_modes, found.shared()["pupil.phase"]
    return phase.numpy()[[modes.index(j) for j in MODES]] * 0.52 / (2 * np.pi)


FITS = {
    "diffpsf": (ours, "diffpsf.fitting._fit"),
    "uiPSF 2": (uipsf, "uipsf.workflows"),
    "pyotf": (pyotf, "pyotf.phaseretrieval"),
}


def fit_in_turn(name, side, folder):
    """The seconds and the error of each stack's fit. Imports are done before the clock starts."""
    fit, module = FITS[name]
    importlib.import_module(module)
    kept, runs = slice((GRID.shape[1] - side) // 2, (GRID.shape[1] + side) // 2), []
    with np.load(Path(folder, "beads.npz")) as beads:
        for counts, truth in zip(beads["counts"], beads["truths"], strict=True):
            found, seconds = timed(fit, counts[:, kept, kept])
            runs.append((seconds, float(np.linalg.norm(found - truth))))
    return runs


def one_bead():
    photons, truths = zip(*map(light, range(6)), strict=True)
    names = [name for name, (_, at) in FITS.items() if importlib.util.find_spec(at.split(".")[0])]
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "beads"), counts=[*map(record, photons, range(6))], truths=truths)
        for side, name in itertools.product(SIDES, names):
            first, *later = in_new_process(fit_in_turn, name, side, folder)
            found[name, side] = np.array([first[0], *np.median(later, axis=0)])
    rows = [
        (name, f"31×{side}×{side}", duration(first), duration(later), f"{1e3 * error:.1f} nm")
        for (name, side), (first, later, error) in found.items()
    ]
    table(("one bead", "voxels", "first call", "later calls", "error"), rows)
    targets = []
    for side in SIDES if "uiPSF 2" in names else ():
        first, later, _ = found["diffpsf", side] / found["uiPSF 2", side]
        aim = f"One bead in {side} px: at most 1.5× uiPSF 2's first call, and 1× its later ones"
        targets.append(Target(aim, f"{first:.2f}× and {later:.2f}×", first <= 1.5 and later <= 1))
    if "pyotf" in names:
        _, speed, accuracy = found["pyotf", SIDES[0]] / found["diffpsf", SIDES[0]]
        aim = "One bead: faster than pyotf, with under a fifth of its error"
        measured = f"{speed:.1f}×, with 1/{accuracy:.0f} of its error"
        targets.append(Target(aim, measured, speed > 1 and accuracy > 5))
    return targets


def from_the_shell(rounds=5):
    """One bead in a wide image, and then a part of that with fewer planes."""
    scope, grid = dp.Microscope(0.85, 0.52, 1.0), dp.Grid((25, 256, 256), (0.3, 0.13, 0.13))
    pupil = dp.Pupil({6: 0.013, 8: 0.023, 11: -0.023, 22: -0.025})
    counts = record(5e4 * np.asarray(dp.Polar(scope, grid, pupil, integrate_pixels=True)()), 0)
    fit = "-m diffpsf fit --na 0.85 --wavelength 520nm --n-immersion 1 --overwrite"
    commands = {
        "`import jax`": ["-c", "import jax"],
        "`diffpsf fit`, first run": [*fit.split(), "whole.tif"],
        "later runs": [*fit.split(), "whole.tif"],
        "a stack of another size": [*fit.split(), "part.tif"],
        "first run with JAX's own cache instead": [*fit.split(), "whole.tif"],
        "later runs with JAX's own cache instead": [*fit.split(), "whole.tif"],
    }
    times = {name: [] for name in commands}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            dp.write_stack(Path(folder, "whole.tif"), counts, grid.spacing)
            dp.write_stack(Path(folder, "part.tif"), counts[2:-2, 40:200, 64:192], grid.spacing)
            jax_cache = {
                "JAX_COMPILATION_CACHE_DIR": str(Path(folder, "jax")),
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            for name, command in commands.items():
                cache = jax_cache if "JAX's own" in name else {"DIFFPSF_CACHE": folder}
                options = {"cwd": folder, "env": os.environ | cache}
                line = [sys.executable, *command]
                times[name].append(timed(subprocess.check_output, line, **options)[1])
    seconds = np.median(list(times.values()), axis=1)
    _, first, *later, _, _ = ratios = seconds / seconds[0]
    rows = zip(commands, map(duration, seconds), (f"{ratio:.1f}" for ratio in ratios), strict=True)
    table(("from the shell", "time", "over the first line"), rows)
    return [
        Target("`diffpsf fit`, first run: 8× `import jax`", f"{first:.1f}×", first <= 8),
        Target("`diffpsf fit`, later runs: 4× `import jax`", f"{max(later):.1f}×", max(later) <= 4),
    ]


def crowded_stack(count):
    """So many beads in 2048×2048×41 voxels, and one of them by itself."""
    tile, rng = light(0, dp.Grid((41, 111, 111), GRID.spacing))[0], np.random.default_rng(0)
    counts = np.empty((41, 2048, 2048), np.uint16)
    dark = record(np.zeros(counts.shape[1:]), 0)
    for plane in counts:
        plane[:] = np.roll(dark, rng.integers(dark.size))
    for place in rng.permutation(18 * 18)[:count]:
        y, x = 113 * np.array(divmod(place, 18)) + 5
        counts[:, y : y + 111, x : x + 111] = record(tile, place)
    return counts, counts[:, y : y + 111, x : x + 111]


def many_beads(count):
    """How many of so many beads were used, and the seconds and bytes that they took."""
    counts, one = crowded_stack(count)
    dp.fit(one, SCOPE, GRID.spacing)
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
    return one_bead() + from_the_shell() + crowds()
