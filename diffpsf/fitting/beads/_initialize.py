"""Building the starting state of a bead fit from the spots that were detected in the stacks.

Each bead is fitted in a window, a box of voxels. Its position is in µm from the window's
`reference_point`, the middle pixel at the spot's z. The fitted values, and their prior's `mean` and
`width` (standard deviation), include `optics`: the PSF model's free arrays. `spec.selection` names them
in `free`, and puts them into a model by `with_values`. One may be a pixelwise pupil, as (re, im).
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ...imaging.modalities._inspection import equivalent_microscope, main_optics
from ...inference._observations import Measurement, padded_frame_count
from ...numerics._blocks import batch_bytes
from ...numerics._leaves import named_leaves
from ..detect._detections import MAX_NOISE_WINDOWS, Detections, choose_spots, estimate_cameras
from ..detect._windows import BeadWindow, to_photons, window_shape
from ._priors import BeadPrior, initial_prior
from ._sampling import plan_bead_model
from ._specification import FitSpecification
from ._start import ESTIMATED_LEAVES, BeamOptics, estimate_start, scalar_equivalent
from ._state import BeadProblem, FitState

_LARGE_BEAD_DIAMETER = 0.7
"""A bead above this size, in wavelength / NA, may be wider than dirt, so sharp spots are not chosen
in preference to wide ones."""
_JACOBIAN_BYTES_PER_VOXEL = 256  # This sets how many beads are differentiated in one batch.


def initialize(spec: FitSpecification, detections: tuple[Detections, ...]) -> FitState:
    """Choose the beads and their windows, estimate the cameras, and find a start for all parameters."""
    scans, scope = [stack.scan for stack in detections], equivalent_microscope(spec.model)
    # `scope` is a widefield microscope with the model's resolution. Its pupil ends at the NA `rim`.
    resolution = float(scope.wavelength / scope.rim)
    is_large = spec.bead_diameter > _LARGE_BEAD_DIAMETER * resolution
    spots, rejected = choose_spots(detections, spec.max_beads, is_large)
    unevenness = max(stack.unevenness for stack in detections)  # background's spatial SD, counts
    pixel, shape = scans[0].pixel, window_shape(scans, spots, scope, spec.window, unevenness)
    windows = tuple(detections[spot.stack].window_around(spot, shape) for spot in spots)
    smoothed = [ndimage.uniform_filter(window.counts, 3) for window in windows[:MAX_NOISE_WINDOWS]]
    # A camera's unknown values are estimated from the variance of the counts about `smoothed`.
    cameras = estimate_cameras(detections, windows, smoothed, smoothed=True)
    peaks = [float(np.ptp(to_photons(w, cameras[w.spot.stack]).photons)) for w in windows]
    prior, _ = initial_prior(spec, [len(scan.z) for scan in scans], peaks)  # `_` labels parameters

    cleanest = _cleanest_window(windows, unevenness)
    data = to_photons(cleanest, cameras[cleanest.spot.stack])
    optics, shift = _estimate_optics(spec, prior, cleanest, data, pixel)
    positions = np.array([w.spot.position + shift - w.reference_point for w in windows])
    values = prior.mean.replace(optics=optics, position=positions)
    # A pixelwise pupil's overall phase is arbitrary, so its prior is centred on the first estimate.
    arrays = zip(spec.selection.free, optics, prior.mean.shared.optics, strict=True)
    means = tuple(new if free.leaf_name == "pixelwise" else old for free, new, old in arrays)
    prior = prior._replace(mean=values.replace(optics=means))

    defocus = np.array([w.z - w.reference_point[0] for w in windows]) - positions[:, :1]
    model = spec.selection.with_values(spec.model, optics)
    z_range, max_lateral_shift = (defocus.min(), defocus.max()), np.abs(positions[:, 1:]).max()
    bead_model = plan_bead_model(spec, model, shape[1:], pixel, z_range, max_lateral_shift)
    bytes_per_bead = _JACOBIAN_BYTES_PER_VOXEL * padded_frame_count(shape[0]) * math.prod(shape[1:])
    max_batch_size = max(min(batch_bytes() / bytes_per_bead, len(windows) / 4), 1)
    varies_over_field = spec.field_order > 0  # Each bead then has a pupil of its own.
    batch_size = 1 if varies_over_field else 2 ** int(math.log2(max_batch_size))
    problem = BeadProblem(spec, detections, cameras, windows, bead_model, batch_size, values)
    problem.likelihood.start_compiling(values.vector)  # JAX compiles in the background.
    return _match_brightness(FitState(problem, values, prior, tuple(rejected)))


def _cleanest_window(windows: tuple[BeadWindow, ...], background_unevenness: float) -> BeadWindow:
    """Return an isolated bead of typical brightness. The brightest spots are the likeliest clumps."""
    bright = [window for window in windows if window.spot.height > 0.2 * windows[0].spot.height]

    def contamination(window: BeadWindow) -> float:
        stray_counts = np.mean(window.stray) + background_unevenness  # `stray` is from other spots.
        return stray_counts / window.spot.height / window.usable.mean()

    return min(bright[len(bright) // 3 :], key=contamination)


def _estimate_optics(
    spec: FitSpecification,
    prior: BeadPrior,
    window: BeadWindow,
    data: Measurement,
    pixel: tuple[float, float],
) -> tuple[tuple[np.ndarray, ...], Float[np.ndarray, "3"]]:
    """Fit a scalar model to one bead. Return the free arrays, and the bead's offset from its spot."""
    indices = {leaf: i for leaf in ESTIMATED_LEAVES if (i := spec.free_index(leaf)) is not None}
    if (equivalent := scalar_equivalent(spec, spec.model)) is None:
        # The user's pupil is then the start, and only the bead's offset is estimated.
        indices, equivalent = {}, (BeamOptics.on_host(*main_optics(spec.model)), 1.0)
    initial, power = equivalent
    prior_widths = {leaf: prior.width.shared.optics[i] for leaf, i in indices.items()}
    estimate, shift = estimate_start(initial, prior_widths, window, data, pixel, power)
    optics = list(prior.mean.shared.optics)
    for leaf, i in indices.items():
        after, before = named_leaves(estimate)[leaf], named_leaves(initial)[leaf]
        if spec.selection.free[i].phase_only:  # Only a pixelwise pupil's phase is fitted.
            optics[i] = np.angle((after[0] + 1j * after[1]) * (before[0] - 1j * before[1]))
        else:
            optics[i] = optics[i] + after - before
    return tuple(optics), shift


def _match_brightness(state: FitState) -> FitState:
    """Set each bead's photons and background, which start at 1 and 0, by linear least squares."""
    estimates = []
    for i, image in enumerate(state.expected):  # the model's image of each bead
        photons, _, usable = state.problem.measurement(i)
        if not np.isfinite(image).all() or image.max() <= 0:
            raise ValueError(
                f"The model's image of bead {i} is NaN, infinite or dark at the start. Check that "
                "model() gives a PSF on any grid."
            )
        image, photons = np.maximum(image[usable], 0), photons[usable]
        flux, background = 1.0, float(np.quantile(photons[:: len(photons) // 20_000 | 1], 0.4))
        weight = 1 / (image + 0.01 * image.max())
        for _ in range(2):
            flux = np.sum(weight * image * (photons - background)) / np.sum(weight * image**2)
            background = float(np.average(photons - flux * image, weights=weight))
        estimates.append((np.log(max(float(flux), 1.0)), max(background, photons.min())))
    start = dict(zip(("log_photons", "background"), np.array(estimates, float).T, strict=True))
    prior = state.prior._replace(mean=state.prior.mean.replace(**start))
    return state.replace(values=state.values.replace(**start), prior=prior)
