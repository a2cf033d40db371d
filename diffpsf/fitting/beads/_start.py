"""A first estimate of the pupil from one bead, good enough that the fit ends in the right minimum.

Strong aberrations trap a descent over a few Zernike modes. A descent over every pupil pixel's complex
value seldom gets trapped, because the amplitude can pass through zero where the phase cannot unwrap. So
a cheap scalar model is fitted that way first, and the free parameters are then fitted to the gradient
of its phase. Derivatives are named for their variable: `by_field` is the loss's gradient by the field.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import linalg, ndimage, optimize

from ...imaging.modalities._inspection import equivalent_microscope, main_beam_path, main_optics
from ...inference._observations import Measurement
from ...methods._model import Model
from ...numerics._arrays import abs2, centred_indices, to_host
from ...numerics._leaves import named_leaves, replace_leaves
from ...optics._field import pupil_field, scalar_factor
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil, pixel_weights
from ...optics._stratified import layer_path, mean_focus, trace_rays
from ..detect._windows import BeadWindow
from ._specification import FitSpecification

PupilField = Complex[np.ndarray, " sample"]  # the complex amplitude at the samples inside the pupil
_PLANES_IF_BRIGHT, _PLANES_IF_DIM = 11, 31  # how many of the window's planes are fitted
_MAX_UNEXPLAINED_FRACTION = 0.08
"""The fraction of the loss, beyond the noise, that a scalar model in the right minimum leaves."""
_MIN_PHASE_VARIANCE = 0.005
"""A parameter combination stays fixed if one prior width adds a phase variance below this (rad²)."""
_HALF_SHARPENING_PINHOLE = 1.5
"""The pinhole, in Airy units, at which the detection sharpens the PSF half as much as it can."""
_PIXELWISE = "pupil.pixelwise"  # the leaf that holds a (real, imaginary) image of the pupil
_LAYER_LEAVES = ("microscope.coverslip.tilt", "microscope.coverslip.thickness", "microscope.depth")
ESTIMATED_LEAVES = ("pupil.zernike", *_LAYER_LEAVES, _PIXELWISE)  # what `estimate_start` can fit


class BeamOptics(NamedTuple):
    """A microscope and a pupil with NumPy leaves, named as in a PSF model, such as "pupil.zernike"."""

    microscope: Microscope
    pupil: Pupil

    @classmethod
    def on_host(cls, microscope: Microscope, pupil: Pupil) -> "BeamOptics":
        # `to_host` converts the leaves to NumPy, or returns None if JAX is tracing one of them.
        return to_host(cls(microscope, pupil)) or cls(microscope, pupil)


def scalar_equivalent(spec: FitSpecification, model: Model) -> tuple[BeamOptics, float] | None:
    """Return optics whose scalar PSF, raised to the returned power, resembles the model's, or None."""
    # Of a model's beams, such as excitation and detection, the main one is the detection if it has one.
    (scope, pupil), modality, power = main_optics(model), spec.modality, 1.0
    if modality.name in ("sted", "4pi") or main_beam_path(model) is None:
        return None
    if modality.scans:  # The microscope scans a focus, as a confocal does.
        # Excitation times detection is about a power of one PSF at their mean wavelength. The product
        # doubles the cut-off frequency, so that mean is twice the equivalent widefield's wavelength.
        # The power falls from 2 towards 1 as the pinhole opens and the detection sharpens less.
        scope = scope.at_wavelength(2 * equivalent_microscope(model).wavelength)
        power = 1 + 1 / (1 + ((modality.pinhole or 0) / _HALF_SHARPENING_PINHOLE) ** 2)
    return BeamOptics.on_host(scope, pupil), power


class ScalarModel:
    """The scalar PSF |∬ P exp(...)|² on some planes of a window, by matrix Fourier transforms in NumPy.

    The window is the box of voxels around a detected spot. `data` has their photons, and marks those to
    fit as `usable`. Each sample of the pupil field P is a ray n (sin θ cos φ, sin θ sin φ, cos θ), with
    lateral parts `sx` and `sy`. The PSF is raised to `power`, which is near 2 for a scanning microscope.
    """

    def __init__(
        self,
        scope: Microscope,
        window: BeadWindow,
        data: Measurement,
        pixel: tuple[float, float],
        power: float,
    ) -> None:
        k, self.focus = float(scope.wavenumber), mean_focus(scope)  # the media's focal shift in µm
        usable = np.flatnonzero(data.usable.any(axis=(1, 2)))
        median = np.median((data.photons + data.read_variance)[data.usable])
        is_bright = np.max(data.photons * data.usable) > 20 * median
        picks = np.linspace(0, len(usable) - 1, _PLANES_IF_BRIGHT if is_bright else _PLANES_IF_DIM)
        self.planes = planes = usable[np.unique(picks.round().astype(int))]
        z = window.z[planes] - window.spot.position[0] + self.focus
        shape = data.photons.shape[1:]
        y, x = (centred_indices(n) * step for n, step in zip(shape, pixel, strict=True))

        # The pupil is sampled finely enough that little defocused light wraps around into the window.
        na, width = float(scope.rim), max(np.ptp(y), np.ptp(x))  # `rim` is the usable NA.
        cone_radius = np.ptp(z) / 2 * min(na / np.sqrt(scope.n_immersion**2 - na**2), 2.0)
        period = min(max(1.2 * width, width / 2 + cone_radius + 1), 2 * width)
        count = max(int(2 * na * period / scope.wavelength), 32)
        s = na * ((np.arange(count) + 0.5) * 2 / count - 1)  # These are the rays' n sin θ.
        self.inside = np.hypot(s[:, None], s) < na
        self.sx, self.sy = (a[self.inside] for a in np.meshgrid(s, s))
        self.rays = trace_rays(scope, self.sx, self.sy)
        self.defocus = np.exp(-1j * k * z[:, None] * self.rays.z).astype(np.complex64)
        norm_y, norm_x = (np.sqrt(step * (s[1] - s[0]) / scope.wavelength) for step in pixel)
        self.dft_y = (np.exp(1j * k * np.outer(y, s)) * norm_y).astype(np.complex64)
        self.dft_x = (np.exp(1j * k * np.outer(x, s)) * norm_x).astype(np.complex64)

        photons, self.weight = data.photons[planes], data.usable[planes].astype(np.float32)
        background = _estimate_background(photons, self.weight, np.hypot(y[:, None], x))
        signal, read_variance = (photons - background) * self.weight, data.read_variance[planes]
        self.flux = max(float(np.quantile(signal.sum(axis=(1, 2)), 0.75)), float(signal.max()))
        # The gain makes a pupil of unit norm give about the data's peak, whatever the power.
        ideal_peak = np.pi * (na / scope.wavelength) ** 2 * pixel[0] * pixel[1]
        self.power, self.gain = power, float((0.3 * ideal_peak) ** (1 - power))
        # A floor under the background stops faint rings, where the model is worst, from dominating.
        floor = np.maximum(background + read_variance, 0) + 1e-3 * signal.max()
        self.floor = (floor / self.flux).astype(np.float32)
        # The quarter photon undoes the bias that noise gives a square root.
        self.target = np.sqrt(np.maximum(signal + floor + 0.25, 0) / self.flux).astype(np.float32)
        variance = np.maximum(photons + read_variance, 0) / np.maximum(signal + floor, floor / 2)
        self.noise_loss = float(np.sum(self.weight * variance)) / 4 / self.flux / len(planes)
        # A background that fades or tilts may hold more photons than a dim bead, and would be taken
        # for its defocused image. So the loss ignores whatever such a background can explain.
        trends = np.broadcast_arrays(1.0, z[:, None, None], y[:, None], x)
        smoothed = ndimage.uniform_filter(self.target, 3, axes=(1, 2))
        changes = np.reshape(trends * (self.weight / np.maximum(smoothed, 1e-20)), (4, -1))
        self.trend_basis = linalg.orth(changes.T).T.astype(np.float32)

    def field(self, pupil: PupilField) -> Complex[np.ndarray, "z y x"]:
        planes = np.zeros((len(self.defocus), *self.inside.shape), np.complex64)
        planes[:, self.inside] = pupil.astype(np.complex64) * self.defocus
        return self.dft_y @ planes @ self.dft_x.T

    def derivatives(
        self,
        pupil: PupilField,
        log_changes: Complex[np.ndarray, "change sample"],
        blur_variance: Float[np.ndarray, "2"],
    ) -> Float[np.ndarray, "change z y x"]:
        """Return the blurred image's change, up to a common factor, for each change of log(`pupil`).
        The blur's variance is in pixels squared, along y and x."""
        field = self.field(pupil)
        adjoint = field.conj() * abs2(field) ** np.float32(self.power - 1)
        y, x = (
            ndimage.gaussian_filter1d(
                np.eye(size, dtype=np.float32), variance**0.5, mode="constant"
            )
            for size, variance in zip(field.shape[1:], blur_variance, strict=True)
        )
        images = (np.real(adjoint * self.field(pupil * change)).copy() for change in log_changes)
        return np.array([y @ image @ x for image in images])

    def loss(self, pupil: PupilField) -> tuple[float, PupilField]:
        """Return the squared error of √intensity per plane, and its gradient by the pupil."""
        field = self.field(pupil)
        intensity = abs2(field)
        factor = 1.0 if self.power == 1 else self.gain * intensity ** np.float32(self.power - 1)
        amplitude = np.sqrt(intensity * factor + self.floor)
        error = (amplitude - self.target) * self.weight
        error -= (self.trend_basis @ error.ravel() @ self.trend_basis).reshape(error.shape)
        by_field = field * (self.power * factor * error / amplitude)
        by_planes = self.dft_y.conj().T @ by_field @ self.dft_x.conj()
        gradient = 2 * (by_planes[:, self.inside] * self.defocus.conj()).mean(axis=0)
        return float(np.sum(error**2, dtype=float)) / len(field), gradient.astype(complex)


def _estimate_background(photons: np.ndarray, weight: np.ndarray, radius: np.ndarray) -> float:
    """Return the mean of the window's outer half, in the planes in which that half is darkest."""
    outer = weight * (radius >= np.median(radius[weight.any(axis=0)]))
    sums, pixels = (photons * outer).sum(axis=(1, 2)), outer.sum(axis=(1, 2))
    return float(np.quantile(sums[pixels > 0] / pixels[pixels > 0], 0.15))


def _minimize(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, steps: int
) -> tuple[float, np.ndarray]:
    options = {"maxiter": steps, "ftol": 2e-6, "gtol": 0}
    solution = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return float(solution.fun), solution.x


def estimate_start(
    optics: BeamOptics,
    prior_widths: dict[str, np.ndarray],
    window: BeadWindow,
    data: Measurement,
    pixel: tuple[float, float],
    power: float,
) -> tuple[BeamOptics, Float[np.ndarray, "3"]]:
    """Fit the leaves that `prior_widths` names. Also return the bead's offset from its spot, in µm."""
    model = ScalarModel(optics.microscope, window, data, pixel, power)
    modulus = np.sqrt(abs2(pupil_field(*optics, model.sx, model.sy)).sum(axis=0))
    phase = np.angle(scalar_factor(*optics, model.rays))  # All polarisations share this phase.
    initial = modulus / np.linalg.norm(modulus) * np.exp(1j * phase)
    widths = {name: width for name, width in prior_widths.items() if name != _PIXELWISE}
    basis, scale = _phase_basis(optics, widths, model)

    # The modes are orthonormal phases of 1 rad RMS, without piston and without degenerate directions.
    weight = abs2(initial)
    basis = basis - (basis @ weight)[:, None]
    variances, vectors = np.linalg.eigh((basis * weight) @ basis.T)
    matters = variances > _MIN_PHASE_VARIANCE
    to_values = vectors[:, matters] / np.sqrt(variances[matters])
    modes = to_values.T @ basis
    # The loss is the negative log likelihood / (2 × all planes' photons), so the prior is divided alike.
    # The first three values are the bead's z, y and x, which have no prior.
    precision = to_values[3:].T @ to_values[3:] / (2 * model.flux * len(model.defocus))

    def modal_loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        """`u` holds the logarithm of the pupil's amplitude, and then the coefficients of the modes."""
        pupil = initial * np.exp(np.clip(u[0], -5, 5) + 1j * (u[1:] @ modes))
        value, gradient = model.loss(pupil)
        by_log_pupil, prior_gradient = gradient * pupil.conj(), precision @ u[1:]
        gradient = np.append(by_log_pupil.real.sum(), modes @ by_log_pupil.imag + prior_gradient)
        return value + float(prior_gradient @ u[1:]) / 2, gradient

    def pixelwise_loss(real_and_imaginary: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = model.loss(real_and_imaginary.view(complex))
        return value, gradient.view(float)

    def pupil_of(u: np.ndarray) -> np.ndarray:
        return initial * np.exp(1j * u[1:] @ modes)

    zero, rng = np.zeros(len(modes) + 1), np.random.default_rng(0)
    random_starts = [rng.normal(size=len(zero)) * 2 / len(zero) ** 0.5 for _ in range(4)]
    if _PIXELWISE in prior_widths:
        starts = (pupil_of(u).view(float) for u in (zero, *random_starts))
        fits = (_minimize(pixelwise_loss, start, 60) for start in starts)
        retrieved = min(fits, key=lambda fit: fit[0])[1].view(complex)
        return _as_pixelwise(optics, model, retrieved, initial)

    def guesses() -> Iterator[np.ndarray]:
        # Long descents fit the noise, and short ones miss strong aberrations, so try each length.
        for start in (zero, None, *random_starts[:2]):  # None stands for the best fit so far.
            pupil = pupil_of(best[1] if start is None else start)
            for steps in (6, 6, 12, 24):
                pupil = _minimize(pixelwise_loss, pupil.view(float), steps)[1].view(complex)
                yield np.append(0, _fit_phase_gradient(pupil * initial.conj(), modes, model.inside))

    best, signal = _minimize(modal_loss, zero, 15), model.loss(0 * initial)[0] - model.noise_loss
    for attempt, guess in enumerate(guesses()):
        best = min(best, _minimize(modal_loss, guess, 15), key=lambda fit: fit[0])
        if best[0] - model.noise_loss < _MAX_UNEXPLAINED_FRACTION * (1 + attempt // 4) * signal:
            break
    change = scale * (to_values @ _minimize(modal_loss, best[1], 15)[1][1:])
    return _add_to_leaves(optics, widths, change[3:]), change[:3] - [model.focus, 0, 0]


def _add_to_leaves(optics: BeamOptics, like: dict[str, np.ndarray], flat: np.ndarray) -> BeamOptics:
    """Split `flat` into pieces of the sizes in `like`, and add each to the leaf of that name."""
    old, ends = named_leaves(optics), np.cumsum([array.size for array in like.values()], dtype=int)
    pieces = zip(like, np.split(flat, ends), strict=False)
    sums = {key: old[key] + piece.reshape(old[key].shape) for key, piece in pieces}
    return replace_leaves(optics, sums)


def _phase_basis(
    optics: BeamOptics, prior_widths: dict[str, np.ndarray], model: ScalarModel
) -> tuple[Float[np.ndarray, "parameter sample"], Float[np.ndarray, " parameter"]]:
    """Return the phase that a step in the bead's z, y, x or in each free value adds, and the steps."""

    def optical_path(change: np.ndarray) -> np.ndarray:
        scope, pupil = _add_to_leaves(optics, prior_widths, change)
        # The layers are the media between the emitter and the objective, such as the coverslip.
        _piston, layers = layer_path(scope, trace_rays(scope, model.sx, model.sy))
        return layers.real + pupil.wavefront(model.sx / scope.na, model.sy / scope.na)

    scope, widths = optics.microscope, np.concatenate([[], *map(np.ravel, prior_widths.values())])
    reference, step = optical_path(0 * widths), 10 / scope.cutoff[0]  # 10 / axial cutoff frequency
    by_value = [(optical_path(change) - reference) / 1e-3 for change in np.diag(1e-3 * widths)]
    by_position = [step * model.rays.z, -step * model.sy, -step * model.sx]
    phases = float(scope.wavenumber) * np.array(by_position + by_value)
    return phases, np.append([step] * 3, widths)


def _fit_phase_gradient(
    pupil: PupilField, modes: Float[np.ndarray, "mode sample"], inside: Bool[np.ndarray, "y x"]
) -> Float[np.ndarray, " mode"]:
    """Fit the modes robustly to the phase steps between adjacent samples, which need no unwrapping."""
    index = np.full(inside.shape, -1)
    index[inside] = np.arange(len(pupil))
    pairs = np.concatenate([[index[1:], index[:-1]], [index.T[1:], index.T[:-1]]], 1).reshape(2, -1)
    a, b = pairs[:, (pairs >= 0).all(axis=0)]
    steps, design = pupil[a] * pupil[b].conj(), modes[:, a] - modes[:, b]
    coefficients = np.zeros(len(modes))
    for _ in range(6):
        residual = np.angle(steps * np.exp(-1j * coefficients @ design))
        weighted = design * np.abs(steps) / (1 + (residual / 0.5) ** 2)
        coefficients += np.linalg.lstsq(weighted @ design.T, weighted @ residual, rcond=1e-8)[0]
    return coefficients


def _as_pixelwise(
    optics: BeamOptics, model: ScalarModel, retrieved: PupilField, initial: PupilField
) -> tuple[BeamOptics, Float[np.ndarray, "3"]]:
    """Split a retrieved field into a pixelwise pupil and a tilt, which gives the bead's offset."""
    scope, pupil = optics
    ratio = retrieved * initial.conj() / (abs2(initial) + 0.01 * abs2(initial).mean())
    tilts = -float(scope.wavenumber) * np.array([model.sy, model.sx])
    shift = _fit_phase_gradient(ratio, tilts, model.inside)
    ratio = ratio * np.exp(-1j * shift @ tilts)

    assert pupil.pixelwise is not None
    _, rows, columns = pupil.pixelwise.shape
    y, x = pixel_weights(rows, model.sy / scope.na), pixel_weights(columns, model.sx / scope.na)
    design = (y[:, :, None] * x[:, None]).reshape(len(ratio), -1)  # It interpolates the pixels.
    before = design @ (pupil.pixelwise[0] + 1j * pupil.pixelwise[1]).ravel()
    target = ratio * np.exp(1j * np.angle(before)) / np.sqrt(abs2(ratio).mean())
    image = np.linalg.solve(design.T @ design + 0.01 * np.eye(rows * columns), design.T @ target)
    leaf = np.reshape([image.real, image.imag], (2, rows, -1))
    return replace_leaves(optics, {_PIXELWISE: leaf}), np.array([-model.focus, *shift])
