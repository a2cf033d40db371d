"""What a fit returns."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._atomic import staged
from .._types import Foreign, Numbers
from ..imaging._as_measured import measured_psf
from ..imaging._bead import BeadImager
from ..imaging._camera import Camera
from ..imaging.modalities._anatomy import main_beam, point_sampled
from ..imaging.modalities._modality import Modality
from ..methods._base import Method
from ..methods._catalogue import METHODS
from ..methods._model import Model
from ..methods.planning._room import matches
from ..methods.polar._polar import Polar
from ..numerics._leaves import named_leaves, with_leaves
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..parameters._selection import Selection
from ._document import dumps
from .beads._model import field_exponents, field_terms
from .beads._predict import predict_stack
from .beads._specification import standard_model
from .detect._profile import Profile
from .diagnose._finding import Finding
from .diagnose._quality import typical


@dataclasses.dataclass(frozen=True, eq=False)
class Bead:
    """A bead that was fitted.

    Attributes:
        stack: Which stack it is in.
        position: (z, y, x) in µm from voxel 0. z is that of its paraxial focus.
        position_error: The standard errors of `position`.
        photons: Collected per plane, within its window or not, in the middle of the scan.
        photons_error: The standard error of `photons`.
        background: In photons per pixel.
        chi2: The mean squared residual over its variance; 1 if only noise is left.
        misfit: The RMS residual beyond the noise, as a share of the bead's RMS signal.
        corner: The voxel at which its window starts, which may lie outside the image.
        planes: For each plane of the window: the focus and the middle pixel's y and x as seen from
            the bead, the logarithm of the photons, and the background.
        background_slope: Its rise from the window's middle to the last row, and to the last column.
        profile: Its widths and more, measured on the raw data. A result of format 1 has none.
    """

    stack: int
    position: np.ndarray
    position_error: np.ndarray
    photons: float
    photons_error: float
    background: float
    chi2: float
    misfit: float
    corner: tuple[int, int, int]
    planes: np.ndarray = dataclasses.field(repr=False)
    background_slope: tuple[float, float] = (0.0, 0.0)
    profile: Profile | None = dataclasses.field(default=None, repr=False)

    @property
    def fwhm(self) -> np.ndarray:
        """Of Gaussians through its centre in the raw data, (z, y, x) in µm; NaN where none fits."""
        return np.array(self.profile.fwhm if self.profile else [None] * 3, float)


@dataclasses.dataclass(frozen=True, eq=False)
class Rejected:
    """A spot that was left out. `reason` starts with a word such as doublet, clump or saturated."""

    stack: int
    position: np.ndarray
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class FittedStack:
    """A stack's geometry, and its camera with the estimates filled in."""

    shape: tuple[int, int, int]
    z: np.ndarray
    pixel: tuple[float, float]
    camera: Camera
    hot_pixels: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The optics behind a stack of beads, with their errors. Print it for a summary.

    Attributes:
        microscope: With the fitted values, if any of its own were free. Of a model with several
            beams, this and the pupil are the detection's.
        pupil: The fitted pupil, at the centre of the field.
        status: "converged", "degenerate", "poor fit", "not converged", "doubtful input" or
            "too little data".
        message: What the status means here, with cause and cure.
        beads: Those that were used.
        rejected: The others.
        stacks: One entry per stack.
        values: Every fitted number by name, such as "zernike[5]", "tilt[x]" or "bead 0.z".
        covariance: Theirs, in the same order. It includes what the misfit implies.
        history: The loss after each step: half the Poisson deviance per voxel, near 0.5 at best.
        method: The name of the method that was used.
        modality: How the beads were imaged.
        field_order: The degree of the polynomials across the field.
        imager: How the beads were rendered.
        provenance: Where the inputs came from.
        findings: What is amiss with the input, the gravest first; empty if nothing is.
        custom_model: The fitted model, if `microscope`, `pupil`, `modality` and `method` do not
            describe it in full. `model` gives it in either case.
        error_terms: The parts of `errors`, which add in squares, under "photon noise", "misfit" and
            "scatter" between beads. A result of format 1 or 2 has none.
    """

    microscope: Microscope
    pupil: Pupil
    status: str
    message: str
    beads: tuple[Bead, ...]
    rejected: tuple[Rejected, ...]
    stacks: tuple[FittedStack, ...]
    values: dict[str, float]
    covariance: np.ndarray
    history: np.ndarray
    method: str
    modality: Modality
    field_order: int
    imager: BeadImager
    provenance: dict[str, Foreign]
    findings: tuple[Finding, ...] = ()
    custom_model: Model | None = None
    error_terms: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def model(self) -> Model:
        """The fitted PSF model, at the centre of the field. `model.on(grid)` samples it anywhere."""
        planes = Grid(self.imager.window, self.imager.pixel, z=self.beads[0].planes[:, 0])
        return self.custom_model or self._unsampled_model.on(planes)

    @functools.cached_property
    def _unsampled_model(self) -> Model:
        method = METHODS.get(self.method, Polar)
        return self.custom_model or standard_model(
            self.modality, method, self.microscope, self.pupil
        )

    @property
    def _zernike_name(self) -> str:
        """How the names of the pupil's modes start in `values`, such as "detection.zernike"."""
        path = f"{main_beam(self.custom_model) if self.custom_model else ''}pupil.zernike"
        names = (name.partition("[")[0] for name in self.values if ".zernike[" in name)
        return next((name for name in names if matches(name, path)), "zernike")

    @property
    def converged(self) -> bool:
        """Whether the fit reached its optimum, explains the beads, and has no finding against it."""
        return self.status in ("converged", "degenerate")

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of `values`."""
        deviations = np.sqrt(np.diag(self.covariance).astype(float))
        return dict(zip(self.values, deviations.tolist(), strict=True))

    @property
    def zernike(self) -> dict[int, float]:
        """`{Noll index: µm RMS}`."""
        return dict(zip(self.pupil.modes, np.asarray(self.pupil.zernike).tolist(), strict=True))

    @property
    def zernike_error(self) -> dict[int, float]:
        """The standard errors of `zernike`, from noise and misfit; 0 for modes that were held fixed."""
        errors, name = self.errors, self._zernike_name
        return {j: errors.get(f"{name}[{j}]", 0.0) for j in self.pupil.modes}

    @property
    def blur_variance(self) -> np.ndarray:
        """Of the residual Gaussian blur, axial and lateral, in µm². Negative if beads are sharper
        than the model's."""
        return np.array([self.values.get(f"blur_variance[{axis}]", 0.0) for axis in ("z", "xy")])

    @property
    def camera(self) -> Camera:
        """The first stack's camera."""
        return self.stacks[0].camera

    @property
    def misfit(self) -> float:
        """The median of the beads' `misfit`, over their light."""
        return typical([b.misfit for b in self.beads], np.array([b.photons for b in self.beads]))

    @property
    def files(self) -> list[str]:
        """The names of the files that the stacks came from."""
        return [os.path.basename(e["file"]) for e in self.provenance["inputs"] if "file" in e]

    def pupil_at(self, position: Numbers) -> Pupil:
        """The pupil at `position`, (y, x) in µm from voxel 0. It varies if `field_order` > 0."""
        if np.shape(position) not in ((2,), (3,)):
            raise ValueError(f"position={position!r} must be (y, x) in µm from voxel 0.")
        if not self.field_order:
            return self.pupil
        extent = (np.max([s.shape[1:] for s in self.stacks], axis=0) - 1) * self.stacks[0].pixel
        slopes = [
            [self.values[f"zernike[{j}]*y^{a}*x^{b}"] for j in self.pupil.modes]
            for a, b in field_exponents(self.field_order)
        ]
        change = field_terms(self.field_order, np.asarray(position)[-2:], extent) @ slopes
        return eqx.tree_at(lambda pupil: pupil.zernike, self.pupil, self.pupil.zernike + change)

    def psf(
        self,
        grid: Grid,
        *,
        position: Numbers | None = None,
        integrate_pixels: bool = False,
        method: Callable[..., Method] | None = None,
        as_measured: bool = False,
    ) -> Float[Array, "z y x"]:
        """The PSF of a point, without the bead, on any grid.

        Args:
            grid: Where to sample it.
            position: The field point, (y, x) in µm from voxel 0; the centre by default.
            integrate_pixels: As for the methods.
            method: `Polar` by default, or `GibsonLanni` if that scalar model was fitted. A fit of
                any other model than a plain method uses that model.
            as_measured: Include the fitted blur and sectioning. Unless the fit was given the beads'
                diameter, the blur holds their size too.
        """
        sectioning = [
            self.values[name] for name in sorted(self.values) if name.startswith("sectioning[")
        ]
        effects = (self.blur_variance, sectioning) if as_measured else (np.zeros(2), [])
        pupil = self.pupil if position is None else self.pupil_at(position)
        summed = integrate_pixels and not self.modality.scans
        if self.custom_model is None:
            method = method or (METHODS[self.method] if self.method == "GibsonLanni" else Polar)
            summed_here, summed = summed and not as_measured, summed and as_measured
            model = self.modality.build(
                method, self.microscope, grid, pupil, integrate_pixels=summed_here
            )
        elif method is None:
            model = point_sampled(self._at(self.custom_model, position)).on(grid)
        else:
            raise ValueError(
                f"This fit has its own {type(self.custom_model).__name__}, so leave out method."
            )
        if not (as_measured or summed):
            return model()
        return measured_psf(model, self.microscope, pupil, *effects, summed)

    def _at(self, model: Model, position: Numbers | None) -> Model:
        """A model of the field's centre, with the Zernike coefficients that it has at a position."""
        if position is None or not self.field_order:
            return model
        change = np.subtract(self.pupil_at(position).zernike, self.pupil.zernike)
        leaves = named_leaves(model)
        paths = Selection.of(model, [self._zernike_name]).free[0].paths
        return with_leaves(model, {path: leaves[path] + change for path in paths})

    def _warn_if_custom(self, purpose: str) -> None:
        """Warn that `purpose` uses the fitted microscope and pupil alone, if the model has more."""
        if self.custom_model is not None:
            warnings.warn(
                f"This fit is of a {type(self.custom_model).__name__}, but {purpose} uses only its "
                "microscope and its pupil. To use the whole model, give result.model or, as a "
                "PSF, dp.Stack(result.psf(grid), grid.spacing).",
                stacklevel=3,
            )

    def predict(self, stack: int | None = None) -> Foreign:
        """The model in camera counts, shaped like the stack, and NaN outside the beads' windows.

        After a fit to several stacks, it is a list unless `stack` picks one.
        """
        if stack is None and len(self.stacks) > 1:
            return [predict_stack(self, i) for i in range(len(self.stacks))]
        return predict_stack(self, stack or 0)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file from which `diffpsf.load` restores this result exactly."""
        with staged([Path(path)], overwrite) as (draft,):
            draft.write_text(dumps(self), encoding="utf-8")

    def __repr__(self) -> str:
        errors = self.zernike_error
        leading = sorted(self.zernike.items(), key=lambda item: -abs(item[1]))[:5]
        modes = ", ".join(f"Z{j} {1e3 * c:.1f} ± {1e3 * errors[j]:.1f}" for j, c in leading)
        return (
            f"<FitResult: {self.status}, {len(self.beads)} used, {len(self.rejected)} rejected, "
            f"misfit {self.misfit:.1%}{f'; {modes} nm' if modes else ''}>"
        )
