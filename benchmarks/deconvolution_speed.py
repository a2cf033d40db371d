"""Richardson-Lucy beside RedLionfish's CPU path, on 64×256×256 with a 33×65×65 PSF."""

import numpy as np
import plots
from common import duration, installed, microscope, table, timed
from scipy import ndimage, special

import diffpsf as dp


def scene():
    """Spots well inside the volume, so that the peer's periodic model holds as well as ours."""
    rng, sample = np.random.default_rng(0), np.zeros((64, 256, 256), np.float32)
    sample[tuple(rng.integers((17, 33, 33), (47, 223, 223), (3000, 3)).T)] = rng.uniform(
        1e3, 1e4, 3000
    )
    psf = np.asarray(
        dp.Polar(microscope("unpolarized"), dp.Grid((33, 65, 65), (0.2, 0.09, 0.09)))()
    )
    psf = psf / psf.sum()
    light = np.maximum(dp.convolve(ndimage.gaussian_filter(sample, 0.8), psf), 0)
    return rng.poisson(light).astype(np.float32), psf


def red_lionfish(image, psf, iterations):
    from RedLionfishDeconv.RLDeconv3DScipy import doRLDeconvolution

    # It takes the PSF's origin to lie half a voxel from ours unless it is padded like the image.
    pairs = zip(image.shape, psf.shape, strict=True)
    padded = np.pad(psf, [(n // 2 - m // 2, n - n // 2 - m + m // 2) for n, m in pairs])
    return doRLDeconvolution(image, padded, niter=iterations)


def run(folder):
    image, psf = scene()

    def measure(solver, iterations):
        estimate, seconds = timed(solver, image, psf, iterations)
        mean = np.maximum(np.asarray(dp.convolve(estimate, psf), float), 1e-3)
        return seconds, 2 * special.kl_div(image, mean).mean()

    dp.richardson_lucy(image, psf, 1)
    found = {"diffpsf": {n: measure(dp.richardson_lucy, n) for n in (3, 6, 12, 18, 20, 22, 24, 30)}}
    shown = {"diffpsf": 30}
    if installed("RedLionfish"):
        found["RedLionfish"] = {n: measure(red_lionfish, n) for n in (3, 10, 30, 100)}
        goal = found["RedLionfish"][100][1]
        enough = (n for n, (_, deviance) in found["diffpsf"].items() if deviance <= goal)
        shown = {"RedLionfish": 100, "diffpsf": next(enough, 30)}
    rows = []
    for name, n in shown.items():
        seconds, deviance = found[name][n]
        rows.append((name, n, f"{deviance:.4f}", duration(seconds), duration(seconds / n)))
    table(("solver", "iterations", "deviance per voxel", "time", "per iteration"), rows)
    curves = {name: list(points.values()) for name, points in found.items()}
    plots.convergence(curves, folder / "deconvolution.png")
    return []
