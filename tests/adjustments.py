"""Microscopes with a wrong coverslip or oil, on which the advice is tried out."""

import numpy as np

import diffpsf as dp


def with_faults(scope, faults):
    """Return the microscope with faults, which are keyed and measured as in `dp.report.Advice`."""
    n, excess = float(scope.n_immersion), faults.get("thickness", 0)
    return dp.Microscope(
        scope.na,
        scope.wavelength,
        n + faults.get("immersion", 0),
        coverslip=dp.Coverslip(1.523, 170 + excess, 170, faults.get("tilt", (0, 0))),
        design_n_immersion=n,
        working_distance=150,
    )


def follow(faults, advice):
    """Return the faults that remain after each piece of advice is followed."""
    return faults | {a.kind: np.subtract(faults.get(a.kind, 0), a.amount) for a in advice}


def aberration(scope):
    """Return the wavefront at points (x, y) of the unit disc, without the tilt that moves the PSF."""
    image = dp.metrics.wavefront(scope, pixels=64)
    y, x = ((2 * np.indices(image.shape) + 1) / 64 - 1)[:, np.isfinite(image)]
    path, tilts = image[np.isfinite(image)], np.stack([x, y], axis=1)
    return x, y, path - tilts @ np.linalg.lstsq(tilts, path, rcond=None)[0]


def share_left(scope, before, after):
    """Return the RMS aberration of the faults `after`, over that of the faults `before`."""
    return np.std(aberration(with_faults(scope, after))[2]) / np.std(
        aberration(with_faults(scope, before))[2]
    )
