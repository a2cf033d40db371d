"""A fit in progress. Each step takes a state and returns one."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ...imaging._bead import BeadImager
from ...imaging._camera import Camera
from ...methods._model import Model
from ...optics._microscope import Microscope
from ...parameters._selection import Selection
from ..beads._detect import Spot
from ..beads._survey import Survey
from ..beads._windows import Window, observe
from ..diagnose._quality import Quality, assess, typical
from ..solve._likelihood import Forward, Planes
from ..solve._links import Exposure, planes_link
from ..solve._objective import Anchor, Objective
from ..solve._sampling import Optics
from ..solve._unknowns import Prior, Unknowns, field_terms, packed, places
from ._settings import LAST_USUAL_MODE, Question, Settings


class Renderer(NamedTuple):
    """A model on the canvas of an imager, which makes beads' images of it."""

    model: Model
    imager: BeadImager


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All that decides the objective."""

    question: Question
    settings: Settings
    surveys: tuple[Survey, ...]
    cameras: tuple[Camera, ...]
    windows: tuple[Window, ...]
    prior: Prior
    renderer: Renderer

    @functools.cached_property
    def exposures(self) -> list[Exposure]:
        return exposures(self.question, self.surveys, self.cameras, self.windows)

    @functools.cached_property
    def objective(self) -> Objective:
        question, planes = self.question, [len(one.scan.z) for one in self.surveys]
        names = tuple(question.selection.names)
        forward = Forward(*self.renderer, names, "blur" in question.extras)
        return Objective(forward, self.prior, self.exposures, planes, self.settings.mesh)


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    problem: Problem
    values: Unknowns
    rejected: tuple[tuple[Spot, str], ...]
    calibrated: bool = False
    """Whether the cameras' noise is from the residual of these beads."""
    anchor: Anchor | None = None
    travelled: float = 0.0
    """From the anchor, in standard errors."""
    stride: float = 1.0
    history: tuple[float, ...] = ()

    def changed(self, **fields: object) -> Self:
        return dataclasses.replace(self, **fields)

    def with_problem(self, **fields: object) -> Self:
        return self.changed(problem=dataclasses.replace(self.problem, **fields))

    def with_beads(self, kept: list[int]) -> Self:
        """Only the beads at these places."""
        problem, anchor = self.problem, self.anchor
        prior = Prior(*(part.with_beads(kept) for part in problem.prior))
        state = self.with_problem(windows=tuple(problem.windows[i] for i in kept), prior=prior)
        anchor = anchor and anchor._replace(values=anchor.values.with_beads(kept))
        return state.changed(values=self.values.with_beads(kept), anchor=anchor, calibrated=False)

    @property
    def x(self) -> np.ndarray:
        """The values, packed for the objective."""
        return packed(self.values)

    @functools.cached_property
    def loss(self) -> float:
        return self.problem.objective.value(self.x)

    @property
    def optics(self) -> Optics:
        """As they stand, at the centre of the field."""
        question = self.problem.question
        return question.selection.with_values(question.optics, self.values.lens.free)

    @property
    def equivalent(self) -> Microscope:
        return self.problem.question.modality.equivalent(self.optics.microscope)

    @property
    def model(self) -> Model:
        """The renderer's, at the values as they stand."""
        model, names = self.problem.renderer.model, self.problem.question.selection.names
        return Selection.of(model, names).with_values(model, self.values.lens.free)

    @property
    def expected(self) -> Iterator[np.ndarray]:
        """Each window in photons, as the model has it."""
        return self.problem.objective.expected(self.x)

    @functools.cached_property
    def qualities(self) -> list[Quality]:
        planes = self.problem.objective.planes(self.x)
        parts = zip(self.problem.exposures, self.expected, planes, strict=True)
        return [assess(one.seen, image, at.backdrop(image.shape[1:])) for one, image, at in parts]

    @property
    def photons(self) -> np.ndarray:
        return np.exp([bead.log_photons for bead in self.values.beads])

    def typical(self, measure: str) -> float:
        """The median of a `Quality` over the beads' light, so that specks do not outvote a bead."""
        return typical([getattr(quality, measure) for quality in self.qualities], self.photons)

    @property
    def dispersion(self) -> float:
        """The residual's variance over the noise's, where the beads' light is. It is at least 1."""
        values = [quality.dispersion for quality in self.qualities]
        return max(float(np.average(values, weights=self.photons)), 1.0)

    @property
    def out_of_steps(self) -> bool:
        return len(self.history) >= self.problem.settings.max_steps

    def wavefront_error(self, errors: np.ndarray) -> float:
        """In waves RMS over the usual modes, from the packed unknowns' standard errors."""
        scope, pupil = self.optics
        if (modes := self.problem.objective.free.get("zernike")) is None:
            return 0.0
        return float(
            np.linalg.norm(errors[modes[np.less_equal(pupil.modes, LAST_USUAL_MODE)]])
            / scope.wavelength
        )

    @property
    def reach(self) -> float:
        """From the focus to the farthest plane of a typical window, in depths of focus."""
        return float(
            np.median([np.abs(e.z - e.focus).max() / e.depth for e in self.problem.exposures])
        )


def exposures(
    question: Question,
    surveys: tuple[Survey, ...],
    cameras: tuple[Camera, ...],
    windows: tuple[Window, ...],
) -> list[Exposure]:
    """The windows as the objective takes them."""
    scans = [one.scan for one in surveys]
    extent = (np.max([scan.counts.shape[1:] for scan in scans], axis=0) - 1) * scans[0].pixel
    return [
        Exposure(
            functools.partial(observe, window, cameras[window.spot.stack]),
            window.spot.stack,
            slice(window.corner[0], window.corner[0] + len(window.z)),
            window.z,
            window.middle,
            window.spot.position[0],
            field_terms(question.field_order, window.middle, extent),
            question.depth_of_focus,
        )
        for window in windows
    ]


def span(
    values: Unknowns, seen: list[Exposure], surveys: tuple[Survey, ...]
) -> tuple[tuple[float, float], float]:
    """The range of focus, and the largest lateral offset, that the beads' windows need."""
    at, x = places(values), packed(values)
    links = (planes_link(at, one, i, len(surveys[one.stack].scan.z)) for i, one in enumerate(seen))
    planes = Planes.of(np.concatenate([link(x) for link in links]))
    half = np.max(np.multiply(seen[0].seen.photons.shape[1:], surveys[0].scan.pixel)) / 2
    beyond = np.abs([planes.y, planes.x]).max() + half * max(float(values.zoom) - 1, 0)
    return (planes.z.min(), planes.z.max()), beyond


def plan_renderer(
    question: Question,
    settings: Settings,
    values: Unknowns,
    seen: list[Exposure],
    surveys: tuple[Survey, ...],
) -> Renderer:
    """One that holds for these values, and for others near them."""
    optics = question.selection.with_values(question.optics, values.lens.free)
    z_range, shift = span(values, seen, surveys)
    imager = BeadImager.plan(
        question.modality.equivalent(optics.microscope).cutoff,
        z_range,
        seen[0].seen.photons.shape[1:],
        surveys[0].scan.pixel,
        settings.bead_diameter,
        shift,
        headroom=1.1 if "na" in question.selection.names else 1.0,
        coarseness=2,
    )
    model = question.builder.build(optics, imager.canvas)
    return Renderer(model, imager._replace(camera=not question.modality.scans))
