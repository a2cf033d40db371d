"""Richardson-Lucy beside RedLionfish's CPU path, on 64×256×256 with a 33×65×65 PSF."""

import time

import jax
import numpy as np
from common import describe, microscope
from RedLionfishDeconv.RLDeconv3DScipy import doRLDeconvolution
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


def timed(call):
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def main():
    describe("RedLionfish")
    image, psf = scene()

    def deviance(estimate):
        mean = np.maximum(np.asarray(dp.convolve(estimate, psf), float), 1e-3)
        return 2 * special.kl_div(image, mean).mean()

    # It takes the PSF's origin to lie half a voxel from ours unless it is padded like the image.
    padded = np.pad(
        psf,
        [
            (n // 2 - m // 2, n - n // 2 - m + m // 2)
            for n, m in zip(image.shape, psf.shape, strict=True)
        ],
    )
    dp.richardson_lucy(image, psf, 1)
    peer, peer_time = timed(lambda: doRLDeconvolution(image, padded, niter=100))
    goal = deviance(peer)
    count = next(n for n in range(16, 101) if deviance(dp.richardson_lucy(image, psf, n)) <= goal)
    ours, our_time = timed(lambda: dp.richardson_lucy(image, psf, count))
    print(
        "| solver | iterations | deviance per voxel | time | per iteration |\n|---|---|---|---|---|"
    )
    for name, n, estimate, seconds in (
        ("RedLionfish", 100, peer, peer_time),
        ("diffpsf", count, ours, our_time),
    ):
        print(
            f"| {name} | {n} | {deviance(estimate):.4f} | {seconds:.1f} s | {1e3 * seconds / n:.0f} ms |"
        )


if __name__ == "__main__":
    main()
