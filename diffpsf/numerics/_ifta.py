"""Short Fourier-space kernels that represent a sinusoid between the frequencies of an FFT."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ._arrays import centred_indices  # `arange(n) - n // 2`


class KernelTable(NamedTuple):
    offsets: Float[np.ndarray, " offset"]
    """Frequencies from −½ to ½ of an FFT bin, and one more beyond each end for interpolation."""
    kernels: Complex[np.ndarray, "offset tap"]
    """For each offset, the coefficients of the 2 · cutoff + 1 nearest bins."""
    error: float  # The RMS error of the sinusoids in the region where they must be accurate.


@functools.lru_cache(maxsize=32)
def interpolation_table(
    accurate: int, total: int, cutoff: int, subpixels: int, iterations: int
) -> KernelTable:
    """Find kernels that are accurate on the middle `accurate` of `total` samples.

    The iterative Fourier transform algorithm (IFTA) alternates between truncating the spectrum to the
    kernel and restoring the ideal sinusoid in the middle. A sinusoid between two bins jumps where the
    FFT wraps around, so the samples outside the middle are left free to join its ends smoothly.
    A kernel reaches `cutoff` bins to either side, and there are `subpixels` offsets in each bin.
    """
    offsets = np.arange(-1, subpixels + 2) / subpixels - 0.5
    middle, taps = centred_indices(accurate) % total, centred_indices(2 * cutoff + 1) % total
    sinusoids = np.exp(2j * np.pi * np.outer(offsets, centred_indices(total)) / total)
    ideal = np.fft.ifftshift(sinusoids, -1)
    signals, spectrum = ideal.copy(), np.zeros_like(ideal)
    for _ in range(iterations):
        signals[:, middle] = ideal[:, middle]
        spectrum[:, taps] = np.fft.fft(signals, norm="forward")[:, taps]
        signals = np.fft.ifft(spectrum, norm="forward")
    error = np.sqrt(np.mean(np.abs(signals - ideal)[:, middle] ** 2))
    return KernelTable(offsets, spectrum[:, taps], float(error))
