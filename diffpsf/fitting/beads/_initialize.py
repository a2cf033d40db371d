"""From surveyed stacks to the state at which the descent starts."""

import math

import numpy as np
from scipy import ndimage

from ...imaging.modalities._anatomy import equivalent_microscope, main_beam, main_optics
from ...inference._observations import Measurement, padded_frames
from ...numerics._arrays import on_host
from ...numerics._blocks import batch_bytes
from ...numerics._leaves import named_leaves
from ..detect._cameras import NOISE_WINDOWS, estimate_cameras
from ..detect._survey import Survey, choose_spots
from ..detect._windows import Window, observe, window_shape
from ._priors import Prior, initial_prior
from ._specification import Specification
from ._start import STARTED_LEAVES, Optics, estimate_start
from ._state import Problem, State, plan_bead_model

_LARGE_BEAD = 0.7
"""In wavelength / NA. Such a bead is wider than a speck of dirt beside it."""
_HALF_OPEN = 1.5
"""The pinhole, in Airy units, at which the detection sharpens the PSF half as much as it can."""
_BYTES_PER_VOXEL = 256
"""About what the derivatives of a window take."""


def initialize(spec: Specification, surveys: tuple[Survey, ...]) -> State:
    """Choose the beads and their windows, estimate the cameras, and find a start for all parameters."""
    scans, scope = [survey.scan for survey in surveys], equivalent_microscope(spec.model)
    large = spec.bead_diameter > _LARGE_BEAD * float(scope.wavelength / scope.rim)
    spots, rejected = choose_spots(surveys, spec.max_beads, large)
    unevenness, pixel = max(survey.unevenness for survey in surveys), scans[0].pixel
    shape = window_shape(scans, spots, scope, spec.window, unevenness)
    windows = tuple(surveys[spot.stack].window(spot, shape) for spot in spots)
    smooth = [ndimage.uniform_filter(window.counts, 3) for window in windows[:NOISE_WINDOWS]]
    cameras = estimate_cameras(surveys, windows, smooth, raw=True)
    peaks = [float(np.ptp(observe(w, cameras[w.spot.stack]).photons)) for w in windows]
    prior = initial_prior(spec, [len(scan.z) for scan in scans], peaks)[0]

    pilot = _pilot(windows, unevenness)
    optics, shift = _start(spec, prior, pilot, observe(pilot, cameras[pilot.spot.stack]), pixel)
    positions = np.array([window.spot.position + shift - window.origin for window in windows])
    values = prior.mean.changed(optics=optics, position=positions)
    # An image's overall phase is arbitrary, so its prior centres on the first estimate.
    parts = zip(spec.selection.free, optics, prior.mean.shared.optics, strict=True)
    centres = tuple(first if free.kind == "pixelwise" else given for free, first, given in parts)
    prior = prior._replace(mean=values.changed(optics=centres))

    z = np.array([window.z - window.origin[0] for window in windows]) - positions[:, :1]
    reach = (z.min(), z.max()), np.abs(positions[:, 1:]).max()
    model = spec.selection.with_values(spec.model, optics)
    bead_model = plan_bead_model(spec, model, shape[1:], pixel, *reach)
    fitting_in = batch_bytes() / (_BYTES_PER_VOXEL * padded_frames(shape[0]) * math.prod(shape[1:]))
    at_once = (
        1 if spec.field_order else 2 ** int(math.log2(max(min(fitting_in, len(windows) / 4), 1)))
    )
    problem = Problem(spec, surveys, cameras, windows, bead_model, at_once, values)
    problem.likelihood.start_compiling(values.vector)
    return _match_brightness(State(problem, values, prior, tuple(rejected)))


def _pilot(windows: tuple[Window, ...], unevenness: float) -> Window:
    """The brightest spots are the likeliest to be clumps, so a typical, lonely one gives the start."""
    bright = [one for one in windows if one.spot.height > 0.2 * windows[0].spot.height]

    def disturbance(window: Window) -> float:
        return (np.mean(window.stray) + unevenness) / window.spot.height / window.usable.mean()

    return min(bright[len(bright) // 3 :], key=disturbance)


def _start(
    spec: Specification, prior: Prior, pilot: Window, data: Measurement, pixel: tuple[float, float]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The free values of the optics, and the way from a spot to its bead, by a scalar model."""
    (scope, pupil), modality, power = main_optics(spec.model), spec.modality, 1.0
    groups = {leaf: group for leaf in STARTED_LEAVES if (group := spec.group(leaf)) is not None}
    if modality.name in ("sted", "4pi") or main_beam(spec.model) is None:
        # No power of a scalar PSF looks like these, so they start from the given pupil.
        groups = {}
    elif modality.scans:
        # Excitation times detection is about a power of the PSF at their mean wavelength. A wider
        # pinhole leaves less of the detection's part.
        scope = scope.at_wavelength(2 * equivalent_microscope(spec.model).wavelength)
        power = 1 + 1 / (1 + ((modality.pinhole or 0) / _HALF_OPEN) ** 2)
    widths = {leaf: prior.width.shared.optics[group] for leaf, group in groups.items()}
    given = on_host(Optics(scope, pupil)) or Optics(scope, pupil)
    found, shift = estimate_start(given, widths, pilot, data, pixel, power)
    optics = list(prior.mean.shared.optics)
    for leaf, group in groups.items():
        after, before = named_leaves(found)[leaf], named_leaves(given)[leaf]
        if spec.selection.free[group].phase_only:
            optics[group] = np.angle((after[0] + 1j * after[1]) * (before[0] - 1j * before[1]))
        else:
            optics[group] = optics[group] + after - before
    return tuple(optics), shift


def _match_brightness(state: State) -> State:
    """Set each bead's photons and background by linear least squares. They start at 1 and 0."""

    def matched(index: int, image: np.ndarray) -> tuple[float, float]:
        photons, _, usable = state.problem.measurement(index)
        if not np.isfinite(image).all() or image.max() <= 0:
            raise ValueError(
                f"The model's image of bead {index} is NaN, infinite or dark at the start. Check that "
                "model() gives a PSF on any grid."
            )
        image, photons = np.maximum(image[usable], 0), photons[usable]
        flux, background = 1.0, float(np.quantile(photons[:: len(photons) // 20_000 | 1], 0.4))
        weight = 1 / (image + 0.01 * image.max())
        for _ in range(2):
            flux = np.sum(weight * image * (photons - background)) / np.sum(weight * image**2)
            background = float(np.average(photons - flux * image, weights=weight))
        return np.log(max(float(flux), 1.0)), max(background, photons.min())

    log_photons, background = np.array(
        [matched(*one) for one in enumerate(state.expected)], float
    ).T
    start = {"log_photons": log_photons, "background": background}
    prior = state.prior._replace(mean=state.prior.mean.changed(**start))
    return state.changed(values=state.values.changed(**start), prior=prior)
