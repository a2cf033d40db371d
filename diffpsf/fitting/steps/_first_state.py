"""From surveyed stacks to the state at which the descent starts."""

import numpy as np
from scipy import ndimage

from ..beads._cameras import NOISE_WINDOWS, estimate_cameras
from ..beads._start import Start, estimate_start
from ..beads._survey import Survey, choose_spots
from ..beads._windows import Window, observe, window_shape
from ..solve._likelihood import Observed
from ..solve._sampling import Optics
from ..solve._unknowns import BeadTerms
from ._priors import first_prior
from ._settings import Question, Settings
from ._state import Problem, State, exposures, plan_renderer

_LARGE_BEAD = 0.7
"""In wavelength / NA. Such a bead is wider than a speck of dirt beside it."""
_HALF_OPEN = 1.5
"""The pinhole, in Airy units, at which the detection sharpens the PSF half as much as it can."""


def first_state(question: Question, settings: Settings, found: list[Survey]) -> State:
    surveys, scans = tuple(found), [one.scan for one in found]
    scope = question.equivalent
    large = settings.bead_diameter > _LARGE_BEAD * float(scope.wavelength / scope.rim)
    spots, rejected = choose_spots(surveys, settings.max_beads, large)
    unevenness = max(one.unevenness for one in found)
    shape = window_shape(scans, spots, scope, settings.window, unevenness)
    windows = tuple(surveys[spot.stack].window(spot, shape) for spot in spots)
    smooth = [ndimage.uniform_filter(window.counts, 3) for window in windows[:NOISE_WINDOWS]]
    cameras = estimate_cameras(surveys, windows, smooth, raw=True)
    seen = exposures(question, surveys, cameras, windows)

    pilot = _pilot(windows, unevenness)
    start = _start(question, pilot, observe(pilot, cameras[pilot.spot.stack]), scans[0].pixel)
    positions = [spot.position + start.shift for spot in spots]
    peaks = [float(np.ptp(one.seen.photons)) for one in seen]
    prior = first_prior(question, [len(scan.z) for scan in scans], positions, peaks)
    free = question.selection.values(start.optics)
    values = prior.mean._replace(lens=prior.mean.lens._replace(free=free))
    # An image's overall phase is arbitrary, so its prior centres on the first estimate.
    pairs = zip(question.selection.names, free, prior.mean.lens.free, strict=True)
    centres = tuple(first if name == "pixelwise" else given for name, first, given in pairs)
    prior = prior._replace(mean=prior.mean._replace(lens=prior.mean.lens._replace(free=centres)))

    renderer = plan_renderer(question, settings, values, seen, surveys)
    problem = Problem(question, settings, surveys, cameras, windows, prior, renderer)
    problem.objective.prepare()
    return _match_brightness(State(problem, values, tuple(rejected)))


def _pilot(windows: tuple[Window, ...], unevenness: float) -> Window:
    """The brightest spots are the likeliest to be clumps, so a typical, lonely one gives the start."""
    bright = [one for one in windows if one.spot.height > 0.2 * windows[0].spot.height]

    def disturbance(window: Window) -> float:
        return (np.mean(window.stray) + unevenness) / window.spot.height / window.usable.mean()

    return min(bright[len(bright) // 3 :], key=disturbance)


def _start(question: Question, pilot: Window, seen: Observed, pixel: tuple[float, float]) -> Start:
    names, (scope, pupil) = tuple(question.selection.names), question.optics
    widths = first_prior(question, [], [], []).width.lens.free
    modality, power = question.modality, 1.0
    if modality.scans:
        # Excitation times detection is about a power of the PSF at their mean wavelength. A wider
        # pinhole leaves less of the detection's part.
        scope = scope.at_wavelength(2 * question.equivalent.wavelength)
        power = 1 + 1 / (1 + ((modality.pinhole or 0) / _HALF_OPEN) ** 2)
    by_name = dict(zip(names, widths, strict=True))
    return estimate_start(Optics(scope, pupil), names, by_name, pilot, seen, pixel, power)


def _match_brightness(state: State) -> State:
    """Set each bead's photons and background by linear least squares. They start at 1 and 0."""

    def matched(bead: BeadTerms, shape: np.ndarray, seen: Observed) -> BeadTerms:
        shape, photons = shape[seen.weight > 0], seen.photons[seen.weight > 0]
        flux, background = 1.0, float(np.quantile(photons, 0.4))
        weight = 1 / (shape + 0.01 * shape.max())
        for _ in range(2):
            flux = np.sum(weight * shape * (photons - background)) / np.sum(weight * shape**2)
            background = float(np.average(photons - flux * shape, weights=weight))
        level = np.array(max(background, photons.min()), float)
        return bead._replace(log_photons=np.log(max(float(flux), 1.0)), background=level)

    prior, seen = state.problem.prior, (one.seen for one in state.problem.exposures)
    beads = tuple(map(matched, state.values.beads, state.expected, seen))
    state = state.with_problem(prior=prior._replace(mean=prior.mean._replace(beads=beads)))
    return state.changed(values=state.values._replace(beads=beads))
