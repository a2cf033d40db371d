"""A bead fit in progress. Each step of the fit takes a state and returns one."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np

from ...imaging._bead import BeadImager, required_reach
from ...imaging._bead_model import BeadModel, Planes, ScanGeometry
from ...imaging._camera import Camera
from ...imaging.modalities._anatomy import equivalent_microscope, is_scanned, main_optics
from ...inference._fisher import Cholesky, Covariance, Information
from ...inference._likelihood import Likelihood, Linearization
from ...inference._observations import Measurement, Observations, padded_frames
from ...inference._parameters import Parameters
from ...methods._model import Model
from ...numerics._arrays import on_host
from ...numerics._leaves import named_leaves, with_leaves
from ..detect._detect import Spot
from ..detect._survey import Survey
from ..detect._windows import Window, observe
from ..diagnose._quality import Quality, assess, typical
from ._model import BeadParameters, BeadStages, Local, WindowConstants, field_terms, window_planes
from ._priors import Prior
from ._sampling import sampled_on
from ._specification import LAST_USUAL_MODE, Specification


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The data and the model, which together decide the likelihood."""

    spec: Specification
    surveys: tuple[Survey, ...]
    cameras: tuple[Camera, ...]
    windows: tuple[Window, ...]
    bead_model: BeadModel
    beads_at_once: int
    template: BeadParameters
    """Any values of the right shapes."""

    def measurement(self, index: int) -> Measurement:
        """Converts the counts anew, since the photons of hundreds of windows would fill the memory."""
        return observe(self.windows[index], self.cameras[self.windows[index].spot.stack])

    @functools.cached_property
    def constants(self) -> list[WindowConstants]:
        scans = [survey.scan for survey in self.surveys]
        extent = (np.max([scan.counts.shape[1:] for scan in scans], axis=0) - 1) * scans[0].pixel
        order, depth = self.spec.field_order, self.spec.depth_of_focus

        def of(window: Window) -> WindowConstants:
            z, stack = window.z - window.origin[0], window.spot.stack
            near, first = (np.argsort(np.argsort(key)) / len(z) for key in (np.abs(z), z))
            subsets = np.array([near < 0.5, near >= 0.5, first < 2 / 3, first >= 1 / 3], float)
            scan = ScanGeometry.of(z, window.corner[0], len(scans[stack].z), depth)
            terms = field_terms(order, window.middle, extent)
            return WindowConstants(np.array(stack), scan, terms, subsets, window.used_size)

        return [of(window) for window in self.windows]

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        spec, planes = self.spec, len(self.windows[0].z)

        def padded(window: WindowConstants) -> WindowConstants:
            more = (0, padded_frames(planes) - planes)
            scan = ScanGeometry(*(np.pad(a, more, "edge") if a.ndim else a for a in window.scan))
            return window._replace(
                scan=scan, plane_subsets=np.pad(window.plane_subsets, ((0, 0), more))
            )

        def read(indices: np.ndarray) -> Measurement:
            return Measurement(*map(np.stack, zip(*map(self.measurement, indices), strict=True)))

        constants = jax.tree.map(lambda *leaves: np.stack(leaves), *map(padded, self.constants))
        data = Observations(read, len(self.windows), constants, self.beads_at_once, spec.mesh)
        varying = spec.group("pupil.zernike") if spec.field_order else None
        stages = BeadStages(self.bead_model, spec.selection, varying)
        return Likelihood(
            stages, data, Parameters(*self.template, data.items), None, self._representatives()
        )

    def _representatives(self) -> np.ndarray | None:
        """For each bead, one of a few that is about as bright, as complete, and in the same planes."""
        traits = np.array(
            [
                (
                    100 * w.spot.stack,
                    np.log(w.spot.height) / 0.5,
                    w.corner[0] / (0.15 * len(w.z)),
                    w.usable.mean() / 0.4,
                )
                for w in self.windows
            ]
        )
        chosen = [int(np.argmin(np.linalg.norm(traits - np.median(traits, axis=0), axis=1)))]
        distances = np.linalg.norm(traits[:, None] - traits, axis=2)
        while (nearest := distances[:, chosen].min(axis=1)).max() > 1:
            chosen.append(int(nearest.argmax()))
        is_worthwhile = len(chosen) < len(traits) and len(traits) > 3
        return np.take(chosen, distances[:, chosen].argmin(axis=1)) if is_worthwhile else None


class LinearizationPoint(NamedTuple):
    """Where the PSF's derivatives were taken. They cost most, and serve for values nearby."""

    values: BeadParameters
    linearization: Linearization


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    problem: Problem
    values: BeadParameters
    prior: Prior
    rejected: tuple[tuple[Spot, str], ...]
    noise_is_fitted: bool = False
    """Whether the cameras' noise has been estimated from the residual of these beads."""
    linearized: LinearizationPoint | None = None
    history: tuple[float, ...] = ()

    def changed(self, **fields: object) -> Self:
        return dataclasses.replace(self, **fields)

    def with_problem(self, **fields: object) -> Self:
        return self.changed(problem=dataclasses.replace(self.problem, **fields))

    def with_beads(self, indices: list[int]) -> Self:
        if indices == list(range(len(self.problem.windows))):
            return self
        values, at = self.values.of_beads(indices), self.linearized
        state = self.with_problem(
            windows=tuple(self.problem.windows[i] for i in indices), template=values
        )
        return state.changed(
            values=values,
            prior=Prior(*(part.of_beads(indices) for part in self.prior)),
            linearized=at and at._replace(values=at.values.of_beads(indices)),
            noise_is_fitted=False,
        )

    @property
    def spec(self) -> Specification:
        return self.problem.spec

    @functools.cached_property
    def index(self) -> BeadParameters:
        """The place of each parameter in `values.vector`."""
        return self.values.like(np.arange(len(self.values.vector)))

    @property
    def zernike_index(self) -> np.ndarray:
        """Those of the main beam's Zernike coefficients; empty if they are not free."""
        group = self.spec.group("pupil.zernike")
        return np.zeros(0, int) if group is None else self.index.shared.optics[group]

    @functools.cached_property
    def loss(self) -> float:
        """The negative log posterior."""
        x = self.values.vector
        penalty = self.prior.precision @ (x - self.prior.mean.vector) ** 2 / 2
        return float(self.problem.likelihood(x)[0].sum() + penalty)

    def factorize(self, information: Information, dispersion: float = 1.0) -> Cholesky:
        """The curvature under this prior, if the data's variance is `dispersion` times photon noise."""
        scaled = Information(*(block / dispersion for block in information))
        return Cholesky(scaled, self.prior.precision, self.prior.free.vector)

    def covariance(self, information: Information, dispersion: float = 1.0) -> Covariance:
        return self.factorize(information, dispersion).covariance()

    @functools.cached_property
    def model(self) -> Model:
        """The PSF model at the present values, at the centre of the field, on the host."""
        return self.spec.selection.with_values(self.spec.model, self.values.shared.optics)

    @property
    def resolution(self) -> float:
        """Wavelength / NA in µm, or its like for another modality."""
        scope = equivalent_microscope(self.model)
        return float(scope.wavelength / scope.rim)

    @functools.cached_property
    def planes(self) -> list[Planes]:
        beads, (shared, local) = self.problem.bead_model, self.values
        rows = zip(zip(*local, strict=True), self.problem.constants, strict=True)
        return [window_planes(beads, shared, Local(*row), constants) for row, constants in rows]

    @property
    def expected(self) -> Iterator[np.ndarray]:
        """Each window in photons, as the model has it."""
        return (
            image
            for block in self.problem.likelihood.expected(self.values.vector)
            for image in block
        )

    @functools.cached_property
    def qualities(self) -> list[Quality]:
        parts = enumerate(zip(self.expected, self.planes, strict=True))
        return [assess(self.problem.measurement(i), image, planes) for i, (image, planes) in parts]

    @property
    def photons(self) -> np.ndarray:
        return np.exp(self.values.local.log_photons)

    def typical(self, measure: str) -> float:
        """The median of a `Quality` over the beads' light, so that specks do not outvote a bead."""
        return typical([getattr(quality, measure) for quality in self.qualities], self.photons)

    @property
    def dispersion(self) -> float:
        """The residual's variance over the noise's, where the beads' light is. It is at least 1."""
        values = [quality.dispersion for quality in self.qualities]
        return max(float(np.average(values, weights=self.photons)), 1.0)

    @property
    def steps_left(self) -> int:
        return max(self.spec.max_steps - len(self.history), 0)

    def wavefront_error(self, variances: np.ndarray) -> float:
        """In waves RMS over the usual modes, from the variances of all parameters."""
        (scope, pupil), index = main_optics(self.model), self.zernike_index
        usual = index[np.less_equal(pupil.modes[: len(index)], LAST_USUAL_MODE)]
        return float(np.sqrt(variances[usual].sum()) / scope.wavelength)

    @property
    def scan_reach(self) -> float:
        """From the focus to the farthest plane of a typical window, in depths of focus."""
        reaches = [np.abs(window.scan.z).max() for window in self.problem.constants]
        return float(np.median(reaches)) / self.spec.depth_of_focus

    def resampled(self) -> Self:
        """The same state or, if the fit has outgrown its canvas or its sampling, one with new ones."""
        spec, before = self.spec, self.problem.bead_model
        offsets = np.concatenate([planes[:3] for planes in self.planes], axis=1)
        window, pixel = before.imager.window, before.imager.pixel
        reach = required_reach(list(offsets), self.values.shared.scales[0], window, pixel)
        model = spec.selection.with_values(before.model, self.values.shared.optics)
        if model._holds() and before.imager.covers(self.model.cutoff, *reach):
            return self
        after = plan_bead_model(spec, self.model, window, pixel, *reach)
        if len({jax.tree.structure(one.unchecked()) for one in (before, after)}) == 1:
            return self
        return self.with_problem(bead_model=after).changed(linearized=None)


def plan_bead_model(
    spec: Specification,
    model: Model,
    window: tuple[int, int],
    pixel: tuple[float, float],
    z_range: tuple[float, float],
    shift: float,
) -> BeadModel:
    """One whose sampling holds for this model and these offsets, and for others near them."""
    moves_cutoff = {"na", "wavelength", "wavelengths", "saturation", "waist"}
    headroom = 1.1 if moves_cutoff & {free.kind for free in spec.selection.free} else 1.0
    imager = BeadImager.plan(
        model.cutoff, z_range, window, pixel, spec.bead_diameter, shift, headroom, 2
    )
    planned = sampled_on(model, imager.canvas)
    # A phase is counted from the pupil at the start, so that must be the one which the model holds.
    phases = [path for free in spec.selection.free if free.phase_only for path in free.paths]
    start = {path: named_leaves(spec.model)[path] for path in phases}
    beads = BeadModel(
        with_leaves(planned, start),
        spec.bead_diameter,
        imager=imager._replace(camera=not is_scanned(model)),
    )
    return on_host(beads) or beads
