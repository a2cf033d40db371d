"""Correcting the nominal optics from images, without beads.

A dense sample reveals the shape of the defocus cone, which is the widefield PSF far from its focus: with
the wrong cone, no positive object explains the out-of-focus haze. A cone's misfit is the RMS residual
that it leaves beyond the noise, as a fraction of the signal's RMS. A sparse sample, or an image whose
object is known, reveals the wavefront too. `optics` holds a channel's microscope, pupil, modality and
voxel size. Its `model(shape)` is a PSF model on that many voxels, with the focus in the middle plane.
"""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from .._types import Number, Progress
from ..imaging._convolve import Shape, convolve
from ..methods._base import Method
from ..methods._model import Model
from ..parameters._trainable import Trainable
from ._blind import refine_pupil
from ._haze import MAX_MISFIT_OF_CORRECT_PSF
from ._noise import SignalAndNoise
from ._psf_on_image import AcquisitionOptics, choose_bin_shape, compact_psf_shape, defocus_cone
from ._volume import LazyVolume

_NA_FACTORS = (0.93, 0.86, 0.79, 0.72, 0.65, 0.58)  # The nominal NA is tried at these fractions.
_SAMPLE_INDICES = (1.46, 1.42, 1.38, 1.335)  # These refractive indices are tried for the sample.
_SPHERICAL_RMS_IN_WAVELENGTHS = (0.08, 0.16, 0.24)
_MAX_BINS = 2**20  # The cone is fitted to an image that is binned down to this many voxels.
_MAX_MISFIT_RATIO_OVERALL = 0.65  # New optics must cut the nominal misfit to this fraction.
_MAX_MISFIT_RATIO_PER_CHANGE = 0.9
_MIN_PEAK_OVER_SIGNAL_IF_SPARSE = 5
_SPARSE_PSF_RADIUS = (4.0, 4.0)  # (depths of focus, wavelength / NA); `in_voxels` gives (z, y, x).
_CROP_SHAPE = (24, 64, 64)
_EXAMPLE_STEPS, _EXAMPLE_LEARNING_RATE = 150, 0.08  # for Adam in `fit_pupil_to_examples`
_HIGH_PASS_RADIUS = 4
"""Variations wider than this many pixels count as haze, which a PSF without its cone cannot model."""

MisfitAndOptics = tuple[float, AcquisitionOptics]


def model_with_low_order_modes(optics: AcquisitionOptics, shape: Shape) -> Model:
    """Return a model whose pupil lists astigmatism, coma, trefoil and spherical aberration."""
    return optics._replace(pupil=optics.pupil.with_modes(range(5, 12))).model(shape)


def refine_pupil_blindly(
    crop: np.ndarray, optics: AcquisitionOptics, shape: Shape, background: float, progress: Progress
) -> MisfitAndOptics:
    """Return the fraction of the deviance that remains after fitting the pupil, and the new optics."""
    model = model_with_low_order_modes(optics, shape)
    image, level = np.nan_to_num(crop, nan=background), max(background, 0.0)
    assert isinstance(model, Method)  # A `Method` has one pupil, whereas a confocal model has two.
    _restored, model, losses = refine_pupil(image, model, background=level, progress=progress)
    return float(losses[-1] / losses[0]), optics._replace(pupil=model.pupil)


def refine_optics(
    volume: LazyVolume,
    bright_crop: Float[np.ndarray, "z y x"],
    optics: AcquisitionOptics,
    background: float,
    noise: SignalAndNoise,
    progress: Progress,
) -> AcquisitionOptics:
    """Return the optics with only those changes for which the image gives clear evidence."""
    # A sparse sample peaks far above `noise.signal`, the mean intensity weighted by intensity itself.
    if np.nanmax(bright_crop) - background > _MIN_PEAK_OVER_SIGNAL_IF_SPARSE * noise.signal:
        radii = np.maximum(optics.in_voxels(_SPARSE_PSF_RADIUS), 1).astype(int)
        crop = bright_crop[_brightest_region(bright_crop, _CROP_SHAPE)]
        shape = tuple((2 * radii + 1).tolist())
        ratio, refined = refine_pupil_blindly(crop, optics, shape, background, progress)
        if ratio < _MAX_MISFIT_RATIO_OVERALL:
            return refined
    if volume.shape[0] == 1:
        return optics
    bin_shape = choose_bin_shape(optics, volume.shape, _MAX_BINS)
    binned = volume.binned(bin_shape)
    # Part of the background is haze, which must stay in the image for any cone to fit. Haze has shot
    # noise, so it cannot exceed the pedestal: the intensity whose shot noise would equal all the noise
    # of the background. Half of the largest possible haze is assumed.
    haze = min(noise.pedestal, max(background, 0.0)) / 2

    def misfit(candidate: AcquisitionOptics) -> float:
        """Fit the candidate's cone, on an array of the size that the nominal `optics` need."""
        progress("Refining the optics", 0.0)
        cone = defocus_cone(candidate, volume.shape, bin_shape, sized_for=optics)
        return cone.fit(binned, background - haze, noise.pedestal - haze).misfit

    def descend(start: MisfitAndOptics, candidates: Iterable[AcquisitionOptics]) -> MisfitAndOptics:
        """Try the candidates until the misfit rises. Return the best, if it clearly beats `start`."""
        best = np.inf, start[1]
        for candidate in candidates:
            if (value := misfit(candidate)) >= best[0]:
                break
            best = value, candidate
        return best if best[0] < _MAX_MISFIT_RATIO_PER_CHANGE * start[0] else start

    nominal, scope = (misfit(optics), optics), optics.microscope
    if nominal[0] < MAX_MISFIT_OF_CORRECT_PSF / 2:
        return optics
    results = [descend(nominal, (_with_value(optics, "na", k * scope.na) for k in _NA_FACTORS))]
    if scope.n_sample == scope.n_immersion:
        shallowest_plane = 0.0 if optics.spacing[0] > 0 else volume.shape[0] - 1.0
        layered = optics._replace(coverslip_plane=shallowest_plane)  # Depth is counted from there.
        indices = (n for n in _SAMPLE_INDICES if n < scope.n_immersion - 0.02)
        results.append(descend(nominal, (_with_value(layered, "n_sample", n) for n in indices)))
    best = min(results, key=lambda result: result[0])
    amounts = ([sign * rms for rms in _SPHERICAL_RMS_IN_WAVELENGTHS] for sign in (1, -1))
    results = [descend(best, (_with_spherical(best[1], rms) for rms in side)) for side in amounts]
    best = min(results, key=lambda result: result[0])
    return best[1] if best[0] < _MAX_MISFIT_RATIO_OVERALL * nominal[0] else optics


def _with_value(optics: AcquisitionOptics, name: str, value: Number) -> AcquisitionOptics:
    changed = eqx.tree_at(lambda m: getattr(m, name), optics.microscope, jnp.asarray(value, float))
    return optics._replace(microscope=changed)


def _with_spherical(optics: AcquisitionOptics, rms_in_wavelengths: float) -> AcquisitionOptics:
    modes = dict(zip(optics.pupil.modes, optics.pupil.zernike.tolist(), strict=True))
    modes[11] = modes.get(11, 0.0) + rms_in_wavelengths * float(optics.microscope.wavelength)
    return optics._replace(pupil=optics.pupil.replace(zernike=modes))


def _brightest_region(image: np.ndarray, shape: Shape) -> tuple[slice, ...]:
    unbinned = np.asarray(image, np.float32)
    return LazyVolume.of(image).brightest_region(unbinned, bin_shape=(1, 1, 1), shape=shape)


def fit_pupil_to_examples(
    optics: AcquisitionOptics, examples: Sequence[tuple[np.ndarray, np.ndarray]], progress: Progress
) -> AcquisitionOptics:
    """Fit the low-order modes, and any others in the pupil, to pairs of an image and its object."""
    crop_shape = tuple(np.min([_CROP_SHAPE, *(image.shape for image, _ in examples)], 0).tolist())
    # A compact PSF has radii of at most 4 depths of focus and 7 wavelength / NA, so omits the far cone.
    psf_shape, crops = compact_psf_shape(optics, crop_shape), []
    for image, truth in examples:
        # The object's crop is wider than the image's, by the distance that the PSF spreads photons.
        region = _brightest_region(image, crop_shape)
        wider = [slice(s.start, s.stop + n - 1) for s, n in zip(region, psf_shape, strict=True)]
        padded = np.pad(truth, [(n // 2, n // 2) for n in psf_shape])
        crops.append((jnp.asarray(image[region], float), jnp.asarray(padded[*wider], float)))
    inner = tuple(slice(n // 2, n // 2 + m) for n, m in zip(psf_shape, crop_shape, strict=True))
    psf = Trainable(model_with_low_order_modes(optics, psf_shape), "zernike")
    schedule = optax.cosine_decay_schedule(_EXAMPLE_LEARNING_RATE, _EXAMPLE_STEPS)
    optimizer = optax.adam(schedule, b2=0.95)

    def negative_correlation(psf: Trainable, image: Array, truth: Array) -> Scalar:
        observed, blurred = _high_pass(image), _high_pass(convolve(truth, psf())[inner])
        return -jnp.vdot(observed, blurred) / jnp.linalg.norm(blurred) / jnp.linalg.norm(observed)

    @eqx.filter_jit
    def step(
        psf: Trainable, state: optax.OptState, *crop: Array
    ) -> tuple[Trainable, optax.OptState]:
        updates, state = optimizer.update(eqx.filter_grad(negative_correlation)(psf, *crop), state)
        return eqx.apply_updates(psf, updates), state

    state = optimizer.init(eqx.filter(psf, eqx.is_array))
    for number in range(_EXAMPLE_STEPS):
        psf, state = step(psf, state, *crops[number % len(crops)])
        progress("Fitting the pupil", 0.0)
    detection_model = optics.modality.methods(psf.model)[-1]  # Any excitation comes first.
    return optics._replace(pupil=detection_model.pupil)


def _high_pass(image: Float[Array, "z y x"]) -> Float[Array, "z inner_y inner_x"]:
    smooth, radius, width = image, _HIGH_PASS_RADIUS, 2 * _HIGH_PASS_RADIUS + 1
    for axis in (1, 2):
        smooth = sum(jnp.roll(smooth, k - radius, axis) for k in range(width)) / width
    return (image - smooth)[:, radius:-radius, radius:-radius]
