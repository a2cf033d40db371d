"""Errors on simulated cells: the defaults, a search over the flags, and a trained network.

    python benchmarks/deconvolution_quality.py SEED [NETWORK]

The network must be for 1.4 NA oil at 520 nm, on voxels of 200 × 80 × 80 nm.
"""

import sys
from pathlib import Path

import numpy as np
from common import table
from scipy import ndimage

import diffpsf as dp

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.phantoms import camera_image, error_after_rescaling, random_cell, widefield_image

OIL, STEPS, DARK = dp.Microscope(1.4, 0.52, 1.518), (0.2, 0.08, 0.08), 104


def searched(image, scope, sample):
    """The best of `--smoothing`, `--iterations` and `--tv`, with the true `--background`."""
    choices = dp.deconvolve(image, scope, STEPS, iterations=1).choices
    chosen = float(choices["smoothing"].split()[0])
    trials = [{"smoothing": k * chosen, "iterations": 150} for k in (0.4, 1, 2.5)]
    trials += [{"smoothing": 0, "tv": chosen / 5, "iterations": 70}]
    restored = (dp.deconvolve(image, scope, STEPS, background=DARK, **t).image for t in trials)
    return min(error_after_rescaling(one, sample) for one in restored)


def plain(image, sample):
    """Richardson-Lucy with the true PSF and background, at the best of its iteration counts."""
    best = np.inf
    for count in (25, 35, 45, 60, 80, 105, 140, 190):
        found = dp.deconvolve(image, OIL, STEPS, iterations=count, background=DARK, smoothing=0)
        error = error_after_rescaling(found.image, sample)
        if error > best:
            break
        best = error
    return best


def lattice(shape=(40, 128, 128)):
    """Hollow boxes and tilted gratings, of which training has none."""
    z, y, x = np.indices(shape)
    boxes = ((y % 21 == 3) | (x % 17 == 2) | (z % 12 == 4)) & (abs(z - 16) <= 12) & (x < 56)
    grating = (np.sin(0.7 * x + 0.4 * y + 0.5 * z) > 0.5) & (abs(z - 24) < 6) & (x > 72)
    return ndimage.gaussian_filter(
        1.0 * ((boxes | grating) & (abs(y - 64) < 48) & (abs(x - 64) < 54)), 0.6
    )


def main(seed, network=None):
    sample, rows = random_cell(int(seed)), []
    if network is None:
        watery = dp.Microscope(1.4, 0.52, 1.518, 1.35)
        for name, scope, peak in (
            ("bright", OIL, 3000),
            ("dim", OIL, 150),
            ("n = 1.35", watery, 3000),
        ):
            image = camera_image(widefield_image(sample, scope, STEPS), peak)
            own = (dp.deconvolve(image, scope, STEPS, refine=r).image for r in (False, True))
            errors = (
                *(error_after_rescaling(one, sample) for one in own),
                searched(image, scope, sample),
            )
            rows.append((name, *(f"{error:.3f}" for error in errors)))
        table(("sample", "defaults", "with --refine", "best of a search"), rows)
        return
    network = dp.load_network(network)
    for name, truth, peak in (
        ("bright", sample, 3000),
        ("dim", sample, 150),
        ("lattice", lattice(), 1000),
    ):
        image = camera_image(widefield_image(truth, OIL, STEPS), peak)
        errors = [
            error_after_rescaling(dp.deconvolve(image, psf, STEPS).image, truth)
            for psf in (OIL, network)
        ]
        rows.append((name, *(f"{error:.3f}" for error in (plain(image, truth), *errors))))
    table(("sample", "plain, at its best", "defaults", "network"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
