"""The immutable state of a bead fit in progress. A window is the box of voxels around one bead.
Parameters are `shared` by all beads or `local` to one."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ...imaging._bead_imager import required_extent
from ...imaging._bead_model import BeadModel, PlaneParameters, ScanGeometry
from ...imaging._camera import Camera
from ...imaging.modalities._inspection import equivalent_microscope, main_optics
from ...inference._fisher import Cholesky, Covariance, FisherBlocks
from ...inference._likelihood import Likelihood, Linearization
from ...inference._observations import Measurement, Observations, padded_frame_count
from ...inference._parameters import Parameters
from ...methods._model import Model
from ..detect._detections import Detections
from ..detect._spots import Spot
from ..detect._windows import BeadWindow, to_photons
from ..diagnose._quality import BeadQuality, assess_bead, weighted_median
from ._model import BeadParameters, BeadStages, WindowConstants, field_terms, window_planes
from ._priors import BeadPrior
from ._sampling import plan_bead_model
from ._specification import LAST_LOW_ORDER_MODE, FitSpecification


@dataclasses.dataclass(frozen=True, eq=False)
class BeadProblem:
    """The data and the model, which together define the likelihood."""

    spec: FitSpecification
    detections: tuple[Detections, ...]  # The spots (candidate beads) and defects of each stack.
    cameras: tuple[Camera, ...]
    windows: tuple[BeadWindow, ...]
    bead_model: BeadModel  # The PSF `model`, with an `imager` that turns its PSF into pixels.
    batch_size: int  # How many beads are evaluated at once.
    template: BeadParameters  # Parameters of the right shapes, whose values do not matter.

    def measurement(self, index: int) -> Measurement:
        """Convert a window to photons. Caching hundreds of converted windows would fill the memory."""
        return to_photons(self.windows[index], self.cameras[self.windows[index].spot.stack])

    @functools.cached_property
    def constants(self) -> list[WindowConstants]:
        """The fixed properties of each window, such as its planes' z and its place in the field."""
        scans = [stack.scan for stack in self.detections]  # The counts, planes' z and pixel size.
        constants = []
        extent = (np.max([scan.counts.shape[1:] for scan in scans], axis=0) - 1) * scans[0].pixel
        # The phase varies over the field of view as a polynomial of degree `field_order`.
        order, depth = self.spec.field_order, self.spec.depth_of_focus
        for window in self.windows:
            # These are the bead's detected z in µm, and the stack's plane at which the window starts.
            focus, first_plane = window.reference_point[0], window.corner[0]
            stack = window.spot.stack  # The index of the stack that holds this bead.
            z, size = window.z - focus, window.size_in_image  # Rows and columns in the image.
            # Fits to subsets of the planes disagree if the model is wrong, which widens the errors. The
            # subsets are the planes near and far from the focus, and the lower and upper two thirds.
            defocus, height = (np.argsort(np.argsort(key)) / len(z) for key in (np.abs(z), z))
            masks = [defocus < 0.5, defocus >= 0.5, height < 2 / 3, height >= 1 / 3]
            subsets = np.array(masks, float)
            scan = ScanGeometry.of(z, first_plane, len(scans[stack].z), depth)
            terms = field_terms(order, window.middle, extent)  # Monomials of the window's (y, x).
            constants.append(WindowConstants(np.array(stack), scan, terms, subsets, size))
        return constants

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        spec, planes = self.spec, len(self.windows[0].z)

        def pad_planes(window: WindowConstants) -> WindowConstants:
            padding = (0, padded_frame_count(planes) - planes)
            scan = ScanGeometry(*(np.pad(a, padding, "edge") if a.ndim else a for a in window.scan))
            subsets = np.pad(window.plane_subsets, ((0, 0), padding))
            return window._replace(scan=scan, plane_subsets=subsets)

        def read(indices: np.ndarray) -> Measurement:
            return Measurement(*map(np.stack, zip(*map(self.measurement, indices), strict=True)))

        constants = jax.tree.map(lambda *leaves: np.stack(leaves), *map(pad_planes, self.constants))
        # Each window is one of the data's `items`, which are divided among the devices of `spec.mesh`.
        data = Observations(read, len(self.windows), constants, self.batch_size, spec.mesh)
        # Of the free arrays, only the Zernike coefficients can vary over the field of view.
        field_dependent = spec.free_index("pupil.zernike") if spec.field_order else None
        # `BeadStages` computes a bead's image in two stages: its costly spectrum, and then each plane.
        # `spec.selection` says which arrays of the PSF model are free. `shared.optics` has their values.
        stages = BeadStages(self.bead_model, spec.selection, field_dependent)
        parameters = Parameters(self.template.shared, self.template.local, data.items)
        return Likelihood(stages, data, parameters, representatives=self._representatives())

    def _representatives(self) -> Int[np.ndarray, " bead"] | None:
        """Map each bead to one of a few similar beads, whose Fisher information can stand in for it."""
        # Each feature is scaled so that beads within a distance of 1 count as similar.
        stack = [100 * window.spot.stack for window in self.windows]
        brightness = [np.log(window.spot.height) / 0.5 for window in self.windows]  # Peak counts.
        first_plane = [window.corner[0] / (0.15 * len(window.z)) for window in self.windows]
        completeness = [window.usable.mean() / 0.4 for window in self.windows]
        features = np.column_stack([stack, brightness, first_plane, completeness])
        chosen = [int(np.argmin(np.linalg.norm(features - np.median(features, axis=0), axis=1)))]
        distances = np.linalg.norm(features[:, None] - features, axis=2)
        while (nearest := distances[:, chosen].min(axis=1)).max() > 1:
            chosen.append(int(nearest.argmax()))
        is_worthwhile = len(chosen) < len(features) and len(features) > 3
        return np.take(chosen, distances[:, chosen].argmin(axis=1)) if is_worthwhile else None


class LinearizationPoint(NamedTuple):
    """The values at which the PSF was last differentiated. That is costly, so nearby values reuse it."""

    values: BeadParameters
    linearization: Linearization


@dataclasses.dataclass(frozen=True, eq=False)
class FitState:
    """The problem, the current parameter values, and the spots that were rejected, with reasons."""

    problem: BeadProblem
    values: BeadParameters
    prior: BeadPrior
    rejected: tuple[tuple[Spot, str], ...]
    noise_is_fitted: bool = False  # Whether these beads' residual has given the cameras' noise.
    linearized: LinearizationPoint | None = None
    history: tuple[float, ...] = ()  # The loss after each step of the optimiser.

    def replace(self, **fields: object) -> Self:
        return dataclasses.replace(self, **fields)

    def with_problem(self, **fields: object) -> Self:
        return self.replace(problem=dataclasses.replace(self.problem, **fields))

    def select_beads(self, indices: list[int]) -> Self:
        if indices == list(range(len(self.problem.windows))):
            return self
        values, point = self.values.select_beads(indices), self.linearized
        windows = tuple(self.problem.windows[i] for i in indices)
        return self.with_problem(windows=windows, template=values).replace(
            values=values,
            prior=BeadPrior(*(part.select_beads(indices) for part in self.prior)),
            linearized=point and point._replace(values=point.values.select_beads(indices)),
            noise_is_fitted=False,
        )

    @property
    def spec(self) -> FitSpecification:
        return self.problem.spec

    @functools.cached_property
    def index(self) -> BeadParameters:
        """The index of each parameter in `values.vector`."""
        return self.values.unflatten(np.arange(len(self.values.vector)))

    @property
    def zernike_index(self) -> Int[np.ndarray, " mode"]:
        """The indices of the detection pupil's Zernike coefficients, or none if they are frozen."""
        array = self.spec.free_index("pupil.zernike")
        return np.zeros(0, int) if array is None else self.index.shared.optics[array]

    @functools.cached_property
    def loss(self) -> float:
        """The negative log posterior."""
        x = self.values.vector
        penalty = self.prior.precision @ (x - self.prior.mean.vector) ** 2 / 2
        bead_losses, _ = self.problem.likelihood(x)
        return float(bead_losses.sum() + penalty)

    def factorize(self, information: FisherBlocks, dispersion: float = 1.0) -> Cholesky:
        """Factor the posterior's curvature, for data with `dispersion` times the noise variance."""
        scaled = FisherBlocks(*(block / dispersion for block in information))
        return Cholesky(scaled, self.prior.precision, self.prior.free.vector)

    def covariance(self, information: FisherBlocks, dispersion: float = 1.0) -> Covariance:
        return self.factorize(information, dispersion).covariance()

    @functools.cached_property
    def model(self) -> Model:
        """The PSF model at the current values and the centre of the field, with NumPy leaves."""
        return self.spec.selection.with_values(self.spec.model, self.values.shared.optics)

    @functools.cached_property
    def resolution(self) -> float:
        """Wavelength / NA in µm, or its equivalent for a modality other than widefield."""
        scope = equivalent_microscope(self.model)
        return float(scope.wavelength / scope.rim)  # `rim` is the NA at which the pupil ends.

    @functools.cached_property
    def planes(self) -> list[PlaneParameters]:
        """For each bead, each plane's (z, y, x) offset from the bead, its photons and its background."""
        beads, (shared, local) = self.problem.bead_model, self.values
        rows = zip(zip(*local, strict=True), self.problem.constants, strict=True)
        return [window_planes(beads, shared, local._make(row), window) for row, window in rows]

    @property
    def expected(self) -> Iterator[Float[np.ndarray, "z y x"]]:
        """The model's photons in each window."""
        return itertools.chain.from_iterable(self.problem.likelihood.expected(self.values.vector))

    @functools.cached_property
    def qualities(self) -> list[BeadQuality]:
        measurement = self.problem.measurement
        parts = enumerate(zip(self.expected, self.planes, strict=True))
        return [assess_bead(measurement(i), image, planes) for i, (image, planes) in parts]

    @functools.cached_property
    def median_quality(self) -> BeadQuality:
        """The medians of `qualities`, weighted by photons so that specks do not outvote a bead."""
        columns = np.array(self.qualities, float).T.tolist()
        return BeadQuality._make(weighted_median(column, self.photons) for column in columns)

    @property
    def photons(self) -> Float[np.ndarray, " bead"]:
        return np.exp(self.values.local.log_photons)

    @property
    def dispersion(self) -> float:
        """The residual's variance over the noise variance where the beads are bright, or at least 1."""
        values = [quality.dispersion for quality in self.qualities]
        return max(float(np.average(values, weights=self.photons)), 1.0)

    @property
    def steps_left(self) -> int:
        return max(self.spec.max_steps - len(self.history), 0)

    def wavefront_error(self, variances: Float[np.ndarray, " parameter"]) -> float:
        """Return the standard error of the low-order wavefront, in wavelengths RMS."""
        (scope, pupil), index = main_optics(self.model), self.zernike_index  # The detection optics.
        low_order = index[np.less_equal(pupil.modes[: len(index)], LAST_LOW_ORDER_MODE)]
        return float(np.sqrt(variances[low_order].sum()) / scope.wavelength)

    @property
    def max_defocus(self) -> float:
        """The distance from the focus to the farthest plane of a median window, in depths of focus."""
        distances = [np.abs(window.scan.z).max() for window in self.problem.constants]
        return float(np.median(distances)) / self.spec.depth_of_focus

    def resampled(self) -> Self:
        """Return this state, with its bead model rebuilt if the values need a larger or finer grid. A
        model's sample counts are fixed when it is built, and are valid only near its values then."""
        spec, before = self.spec, self.problem.bead_model
        offsets = np.concatenate([(p.z, p.y, p.x) for p in self.planes], axis=1)
        # The imager interpolates the PSF from a grid of its own, which must cover these offsets.
        window, pixel = before.imager.window, before.imager.pixel  # `window` is (rows, columns).
        # `scales` are the true pixel size and z step, each divided by its nominal value.
        pixel_scale, _ = self.values.shared.scales
        (low, high), shift = required_extent(list(offsets), pixel_scale, window, pixel)
        extent = (float(low), float(high)), float(shift)
        model = spec.selection.with_values(before.model, self.values.shared.optics)
        if model._sampling_is_valid() and before.imager.covers(self.model.cutoff, *extent):
            return self
        after = plan_bead_model(spec, self.model, window, pixel, *extent)
        # A model's pytree structure holds its grids, and the range of parameters for which they are
        # valid. `unchecked` strips that range, so that the structures differ only if the grids do.
        if jax.tree.structure(before.unchecked()) == jax.tree.structure(after.unchecked()):
            return self
        return self.with_problem(bead_model=after).replace(linearized=None)
