"""Astigmatic molecules in water under an oil objective, from an independent PSF integral."""

import numpy as np

import diffpsf as dp

from . import oracle

PIXEL, PUPIL = 0.1, dp.Pupil({6: 0.09, 7: 0.015})


def microscope(na, depth):
    return dp.Microscope(na, 0.67, 1.518, n_sample=1.33, depth=depth)


def places(rng, count=15):
    """Return (z, y, x) positions that span ±0.35 µm in z and lie anywhere in the middle pixel."""
    return np.column_stack([np.linspace(-0.35, 0.35, count), rng.uniform(-0.05, 0.05, (count, 2))])


def images(scope, stage, positions, side):
    """Return an image of each molecule, whose z is its depth beyond `scope.depth`, at a fixed stage."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    pixels = ((np.arange(side) - side // 2)[:, None] + nodes / 2).ravel() * PIXEL
    results = []
    for z, y, x in positions:
        focus = np.array([stage - z * 1.518 / 1.33])
        points = oracle.Points(focus, pixels - y, pixels - x, PIXEL**2)
        psf = oracle.psf(scope.at_depth(float(scope.depth) + z), points, PUPIL, 64, 64)
        results.append(
            np.einsum("yixj,i,j->yx", psf.reshape(side, 3, side, 3), weights, weights) / 4
        )
    return np.array(results)


def fit_with_smappy(path, boxes):
    """Return (z, y, x) in µm from the middle of each box, by smappy-smlm's own reader and fitter."""
    from smappy.io.calibration import load_spline_calibration
    from smappy.psf import SplinePSF

    fitter = SplinePSF(load_spline_calibration(path))
    results, middle = fitter.unpack(fitter.fit(np.float32(boxes))), boxes.shape[-1] // 2
    lateral = [(results[name] - middle) * PIXEL for name in ("y_roi", "x_roi")]
    return np.column_stack([results["z_nm"] / 1e3, *lateral])
