"""Short Fourier-space kernels for waves that lie between the FFT's frequencies."""

import functools
from typing import NamedTuple

import numpy as np

from ._arrays import centred


class Table(NamedTuple):
    offsets: np.ndarray
    """Sub-pixel frequencies from −½ to ½, and one more beyond each end for interpolating."""
    kernels: np.ndarray
    """(offset, 2 · cutoff + 1) coefficients of the whole frequencies around each."""
    error: float
    """The RMS error of the waves inside the cared-for region."""


@functools.lru_cache(maxsize=32)
def interpolation_table(
    care: int, total: int, cutoff: int, subpixels: int, iterations: int
) -> Table:
    """The iterative Fourier transform algorithm, for the middle `care` of `total` samples.

    It alternates between cutting the spectrum to its kernel, and restoring the ideal wave where it
    matters. The border is left free, and so absorbs the wave's jump at the window's ends.
    """
    offsets = np.arange(-1, subpixels + 2) / subpixels - 0.5
    cared, taps = centred(care) % total, centred(2 * cutoff + 1) % total
    ideal = np.fft.ifftshift(np.exp(2j * np.pi * np.outer(offsets, centred(total)) / total), -1)
    waves, spectrum = ideal.copy(), np.zeros_like(ideal)
    for _ in range(iterations):
        waves[:, cared] = ideal[:, cared]
        spectrum[:, taps] = np.fft.fft(waves, norm="forward")[:, taps]
        waves = np.fft.ifft(spectrum, norm="forward")
    error = np.sqrt(np.mean(np.abs(waves - ideal)[:, cared] ** 2))
    return Table(offsets, spectrum[:, taps], float(error))
