"""Least-squares resampling of band-limited signals that are known on a finite window only.

A PSF has no detail beyond the optical cut-off, so a few samples determine its value anywhere, its
integral over a pixel and its convolution with a small kernel. The samples are fitted with cosines and
sines. Unlike an FFT, the fit does not assume that the window is periodic.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._arrays import ArrayT, array_namespace, centred_indices, contract
from ._quadrature import gauss_legendre
from ._trigonometry import phasor


def _prior_amplitude(band_fraction: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the expected amplitude of each cosine and sine, which falls to the cut-off like an OTF."""
    amplitude = np.sqrt(weights) * (1 - band_fraction)
    return np.tile(amplitude / np.linalg.norm(amplitude), 2)


def _fourier_basis(frequency: np.ndarray, positions: ArrayT) -> Float[ArrayT, "*position basis"]:
    """Return the cosines and then the sines of these frequencies, along a new last axis."""
    if (xp := array_namespace(positions)) is np:  # Otherwise it is jax.numpy.
        phasors = phasor(positions[..., None] * frequency)  # phasor(t) is exp(2πi t).
        return xp.concatenate([xp.real(phasors), xp.imag(phasors)], axis=-1)
    # A sine is a cosine a quarter turn later. XLA would not vectorise a concatenation.
    delay = np.repeat([0, 0.25], len(frequency))
    return xp.real(phasor(positions[..., None] * np.tile(frequency, 2) - delay))


class BandlimitedAxis(NamedTuple):
    """`size` centred samples, `step` apart, of a signal with no frequency above `band`."""

    size: int
    step: float
    band: float

    @classmethod
    def covering(
        cls, half_width: float, band: float, margin: int, surplus: int
    ) -> "BandlimitedAxis":
        """Cover ±`half_width` and `margin` more samples, with `surplus` more than Nyquist requires."""
        density = max(1.1, 1 + surplus / (4 * band * half_width + 2 * margin))
        step = float(1 / (2 * band * density))
        return cls(2 * (int(np.ceil(half_width / step)) + margin) + 1, step, band)

    @property
    def nodes(self) -> Float[np.ndarray, " sample"]:
        return centred_indices(self.size) * self.step

    @property
    def frequencies(self) -> Float[np.ndarray, " basis_frequencies"]:
        """The fitted frequencies, so dense that the signal need not match at the window's two ends."""
        count = int(1.1 * self.band * self.size * self.step) + 6
        return self.band * (np.arange(count) + 0.5) / count

    @property
    def basis_frequencies(self) -> Float[np.ndarray, " basis"]:
        """The frequency of each basis function in cycles per unit length: cosines, then sines."""
        return np.tile(self.frequencies, 2)

    def analysis(self, noise: float) -> Float[np.ndarray, "basis sample"]:
        """Return the matrix that fits Fourier coefficients to samples with relative error `noise`."""
        amplitude = _prior_amplitude(self.frequencies / self.band)
        u, s, vt = np.linalg.svd(self.synthesis(self.nodes) * amplitude, full_matrices=False)
        return (amplitude[:, None] * vt.T * (s / (s**2 + noise**2))) @ u.T

    def synthesis(self, positions: ArrayT) -> Float[ArrayT, "*position basis"]:
        """Return the matrix that takes Fourier coefficients to the signal at `positions`."""
        return _fourier_basis(self.frequencies, positions)

    def box_filter(self, width: float) -> Float[np.ndarray, " basis"]:
        """Return the factor on each coefficient that integrates over `width`, in units of `step`."""
        return width / self.step * np.sinc(self.basis_frequencies * width)


class Resampler(NamedTuple):
    """Fits Fourier coefficients to the last axes of an array, and evaluates them at any positions."""

    axes: tuple[BandlimitedAxis, ...]
    noise: float = 2e-4
    """The samples' assumed relative error. Below this, float32 rounding makes the fit less accurate."""

    def coefficients(self, samples: Array, factors: Sequence[ArrayLike]) -> Array:
        """Fit Fourier coefficients, and filter them by multiplying with each axis's `factors`."""
        pairs = zip(self.axes, factors, strict=True)
        return _apply_per_axis(samples, [(axis.analysis(self.noise).T * f).T for axis, f in pairs])

    def evaluate(
        self, spectrum: Array, positions: Sequence[Array | np.ndarray], shifts: Iterable[ArrayLike]
    ) -> Array:
        """Evaluate Fourier coefficients at each axis's `positions` plus its shift, traced or not."""
        per_axis = zip(self.axes, positions, shifts, strict=True)
        return _apply_per_axis(spectrum, [a.synthesis(at + shift) for a, at, shift in per_axis])

    def resample(
        self, samples: Array, positions: Sequence[np.ndarray], factors: Sequence[np.ndarray]
    ) -> Array:
        """Fit, filter and evaluate by one matrix per axis, built in float64 so `noise` may be tiny."""
        per_axis = zip(self.axes, positions, factors, strict=True)
        matrices = [(a.synthesis(at) * f) @ a.analysis(self.noise) for a, at, f in per_axis]
        return _apply_per_axis(samples, matrices)


def _apply_per_axis(values: Array, matrices: Sequence[Array | np.ndarray]) -> Array:
    """Apply one (output, input) matrix to each of the last axes, of which there may be up to three."""
    products = "...i,ni->...n", "...ix,ni->...nx", "...iyx,ni->...nyx"
    for product, matrix in zip(products, reversed(matrices), strict=False):
        values = contract(product, values, matrix)  # an einsum at full precision
    return values


class BandLimit(NamedTuple):
    """A signal's highest frequency, and the relative error with which the signal may be resampled."""

    frequency: float
    tolerance: float
    tapered: bool  # Whether the spectrum falls towards that frequency like an OTF, or is flat.

    def oversampled_by(self, positions: np.ndarray) -> bool:
        """Return whether far fewer positions would determine the signal."""
        return bool(2 * self.frequency * np.ptp(positions) + 8 < 0.75 * len(positions))


@functools.lru_cache(maxsize=64)
def interpolative_decomposition(
    distances: tuple[float, ...], band: BandLimit
) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, "2 distance node"]]:
    """Choose a few of these distances from a centre that determine a band-limited signal at the rest.

    Return those nodes, and the matrices that interpolate the signal's even and odd parts from them.
    """
    from scipy.linalg import qr

    points, (frequency, tolerance, tapered) = np.array(distances), band
    fractions, weights = gauss_legendre(int(3.3 * frequency * np.abs(points).max()) + 16)
    prior = _prior_amplitude(fractions, weights) if tapered else np.tile(np.sqrt(weights / 2), 2)
    bases = np.stack(np.split((_fourier_basis(frequency * fractions, points) * prior).T, 2))
    _, singular_values, vectors = np.linalg.svd(bases, full_matrices=False)
    count = np.count_nonzero(singular_values[0] > tolerance * np.linalg.norm(singular_values))
    # On a short axis one more node costs next to nothing, and gains two digits.
    count += count < 16
    # Pivoting on the leading singular vectors stops the interpolation from amplifying rounding errors.
    # The odd part's pivots serve both parts, and avoid the centre, where the odd part is always zero.
    pivots = np.asarray(qr(vectors[1, :count], mode="r", pivoting=True)[-1])
    chosen = np.sort(pivots[:count])
    matrices = [np.linalg.lstsq(basis[:, chosen], basis, rcond=1e-13)[0].T for basis in bases]
    return points[chosen], np.stack(matrices)
