"""`FitResult`, which holds the optics that `fit` found, and computes PSFs and predictions from them."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._atomic import atomic_write
from .._types import Numbers
from ..imaging._bead_imager import BeadImager
from ..imaging._bead_model import measured_psf
from ..imaging._camera import Camera
from ..imaging.modalities._inspection import main_beam_path, point_sampled
from ..imaging.modalities._modality import Modality
from ..methods._base import Method
from ..methods._catalogue import METHODS
from ..methods._model import Model
from ..methods.planning._margin import selects_leaf
from ..methods.polar._polar import Polar
from ..numerics._bandlimited import BandlimitedAxis
from ..numerics._leaves import named_leaves, replace_leaves
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..parameters._selection import Selection
from . import _document as documents
from ._aperture import Aperture, measure_aperture
from ._document import JsonObject, as_array
from ._records import Bead, FittedStack, Rejected
from .beads._model import field_exponents, field_terms
from .beads._predict import predict_stack
from .beads._specification import standard_model
from .diagnose._quality import weighted_median
from .diagnose._status import Finding


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The optics fitted to stacks of beads, with their standard errors. Print it for a summary.

    Attributes:
        microscope: The microscope, with any fitted values. If the model has several beams, such as
            excitation and detection, `microscope` and `pupil` are those of the detection.
        pupil: The fitted pupil, at the centre of the field.
        status: "converged", "degenerate", "poor fit", "not converged", "doubtful input" or
            "too little data".
        message: What the status means here, with its cause and a remedy.
        beads: The beads that were used.
        rejected: The spots that were left out.
        stacks: The shape, pixel size and camera of each stack.
        values: Every fitted number by name, such as "zernike[5]", "tilt[x]" or "bead 0.z".
        covariance: The covariance of `values`, in their order. It includes the effect of `misfit`.
        history: The loss after each step: half the Poisson deviance per voxel, near 0.5 at best.
        method: The name of the PSF method that was used.
        modality: How the beads were imaged.
        field_order: The degree of the polynomials by which the phase varies over the field.
        imager: The renderer of the beads. It holds their `diameter`, the `pixel` size, and the rows and
            columns of the `window`, the box of voxels that was fitted around each bead.
        provenance: Where the inputs came from.
        findings: The problems that the fit found in its input, the most serious first.
        custom_model: The fitted model, if `microscope`, `pupil`, `modality` and `method` do not describe
            it in full, as when `fit` was given a `Polychromatic`. `model` gives it in either case.
        error_terms: The parts of `errors`, which add in quadrature, under "photon noise", "misfit"
            and "scatter" (between beads). A result of file format 1 or 2 has none.
        refitted_na: The NA and its standard error from a second fit with the NA free, which is made if
            the pupil's rim is dark. `effective_na` then gives this value.
    """

    microscope: Microscope
    pupil: Pupil
    status: str
    message: str
    beads: tuple[Bead, ...]
    rejected: tuple[Rejected, ...]
    stacks: tuple[FittedStack, ...]
    values: dict[str, float]
    covariance: Float[np.ndarray, "value value"]
    history: Float[np.ndarray, " step"]
    method: str
    modality: Modality
    field_order: int
    imager: BeadImager
    provenance: JsonObject
    findings: tuple[Finding, ...] = ()
    custom_model: Model | None = None
    error_terms: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    refitted_na: tuple[float, float] | None = None
    _FILE_KIND: ClassVar[str] = "diffpsf fit"
    _FILE_FORMAT: ClassVar[int] = 3

    @functools.cached_property
    def model(self) -> Model:
        """The fitted PSF model, at the centre of the field. `model.on(grid)` samples it anywhere."""
        defocus = self.beads[0].planes[:, 0]  # Each plane's focus, relative to the first bead.
        grid = Grid(self.imager.window, self.imager.pixel, z=defocus)
        return self.custom_model or self._model_on_any_grid.on(grid)

    @functools.cached_property
    def _model_on_any_grid(self) -> Model:
        """The fitted model on an arbitrary grid, for callers that then choose their own."""
        method, microscope = METHODS.get(self.method, Polar), self.microscope
        return self.custom_model or standard_model(self.modality, method, microscope, self.pupil)

    @property
    def _zernike_name(self) -> str:
        """The prefix of `pupil`'s modes in `values`: "zernike", or one like "detection.zernike"."""
        path = f"{main_beam_path(self.custom_model) if self.custom_model else ''}pupil.zernike"
        names = (name.partition("[")[0] for name in self.values if ".zernike[" in name)
        return next((name for name in names if selects_leaf(name, path)), "zernike")

    @property
    def converged(self) -> bool:
        """Whether the fit is at its optimum, explains the beads, and found no serious problem."""
        return self.status in ("converged", "degenerate")

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of `values`."""
        deviations = np.sqrt(np.diag(self.covariance).astype(float))
        return dict(zip(self.values, deviations.tolist(), strict=True))

    @property
    def zernike(self) -> dict[int, float]:
        """The wavefront, as `{Noll index: µm RMS}`."""
        return dict(zip(self.pupil.modes, np.asarray(self.pupil.zernike).tolist(), strict=True))

    @property
    def zernike_error(self) -> dict[int, float]:
        """The standard errors of `zernike`, from noise and misfit. A fixed mode has 0."""
        errors, name = self.errors, self._zernike_name
        return {j: errors.get(f"{name}[{j}]", 0.0) for j in self.pupil.modes}

    @functools.cached_property
    def _aperture(self) -> Aperture:
        return measure_aperture(self)

    @property
    def effective_na(self) -> float:
        """The aperture that really passes light: the NA of a clear pupil with the illuminated area."""
        return self._aperture.na

    @property
    def effective_na_error(self) -> float:
        """The standard error of `effective_na`."""
        return self._aperture.na_error

    @property
    def blur_variance(self) -> Float[np.ndarray, "2"]:
        """The axial and lateral variance of the fitted Gaussian blur in µm². Negative means sharper."""
        return np.array([self.values.get(f"blur_variance[{axis}]", 0.0) for axis in ("z", "xy")])

    @property
    def camera(self) -> Camera:
        """The first stack's camera."""
        return self.stacks[0].camera

    @property
    def misfit(self) -> float:
        """The photon-weighted median of each bead's RMS residual beyond noise, over its RMS signal."""
        photons = np.array([bead.photons for bead in self.beads])
        return weighted_median([bead.misfit for bead in self.beads], photons)

    @property
    def files(self) -> list[str]:
        """The names of the files that the stacks came from."""
        return [os.path.basename(e["file"]) for e in self.provenance["inputs"] if "file" in e]

    def pupil_at(self, position: Numbers) -> Pupil:
        """Return the pupil at `position`, (y, x) in µm from voxel 0. It varies if `field_order` > 0."""
        if np.shape(position) not in ((2,), (3,)):
            raise ValueError(f"position={position!r} must be (y, x) in µm from voxel 0.")
        if not self.field_order:
            return self.pupil
        extent = (np.max([s.shape[1:] for s in self.stacks], axis=0) - 1) * self.stacks[0].pixel
        coefficients = [
            [self.values[f"zernike[{j}]*y^{a}*x^{b}"] for j in self.pupil.modes]
            for a, b in field_exponents(self.field_order)
        ]
        change = field_terms(self.field_order, np.asarray(position)[-2:], extent) @ coefficients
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
        """Return the PSF of a point emitter, without the bead's size, on any grid.

        Args:
            grid: Where to sample the PSF.
            position: The field point, (y, x) in µm from voxel 0. The default is the centre.
            integrate_pixels: Whether to integrate over each pixel, as a camera does.
            method: The PSF method: `Polar` by default, or `GibsonLanni` if that scalar model was
                fitted. A result with a `custom_model` always uses that model.
            as_measured: Whether to include the fitted blur and sectioning (the loss of light away from
                the focus). Unless the fit was given the beads' diameter, the blur includes their size.
        """
        names = [name for name in sorted(self.values) if name.startswith("sectioning[")]
        sectioning = [self.values[name] for name in names]
        effects = (self.blur_variance, sectioning) if as_measured else (np.zeros(2), [])
        pupil = self.pupil if position is None else self.pupil_at(position)
        integrate = integrate_pixels and not self.modality.scans  # Scanning needs no camera.
        if self.custom_model is None:
            method = method or (METHODS[self.method] if self.method == "GibsonLanni" else Polar)
            # The model integrates over pixels itself, unless `measured_psf` must do so after blurring.
            by_model, integrate = integrate and not as_measured, integrate and as_measured
            build = self.modality.build
            model = build(method, self.microscope, grid, pupil, integrate_pixels=by_model)
        elif method is None:  # `point_sampled` turns off the model's own integration over pixels.
            model = point_sampled(self._at_field_point(self.custom_model, position)).on(grid)
        else:
            kind = type(self.custom_model).__name__
            raise ValueError(f"This fit has its own {kind}, so leave out method.")
        if not (as_measured or integrate):
            return model()
        return measured_psf(model, self.microscope, pupil, *effects, integrate)

    def _at_field_point(self, model: Model, position: Numbers | None) -> Model:
        """Change a model's Zernike coefficients from the field's centre to `position`."""
        if position is None or not self.field_order:
            return model
        change = np.subtract(self.pupil_at(position).zernike, self.pupil.zernike)
        leaves = named_leaves(model)
        paths = Selection.of(model, [self._zernike_name]).free[0].paths  # the leaf in each beam
        return replace_leaves(model, {path: leaves[path] + change for path in paths})

    def _warn_if_custom(self, purpose: str) -> None:
        """Warn that `purpose` ignores all of a `custom_model` but its main microscope and pupil."""
        if self.custom_model is not None:
            warnings.warn(
                f"This fit is of a {type(self.custom_model).__name__}, but {purpose} uses only its "
                "microscope and its pupil. To use the whole model, give result.model or, as a "
                "PSF, dp.Stack(result.psf(grid), grid.spacing).",
                stacklevel=3,
            )

    def predict(self, stack: int | None = None) -> np.ndarray | list[np.ndarray]:
        """Return the model in camera counts, shaped like the stack and NaN outside the beads' windows.

        A fit to several stacks returns a list, unless `stack` gives the index of one.
        """
        if stack is None and len(self.stacks) > 1:
            return [predict_stack(self, i) for i in range(len(self.stacks))]
        return predict_stack(self, stack or 0)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file from which `diffpsf.load` restores this result exactly."""
        with atomic_write([Path(path)], overwrite) as (draft,):
            draft.write_text(documents.result_to_json(self), encoding="utf-8")

    @classmethod
    def _from_document(cls, saved: JsonObject, user_model: Model | None, path: Path) -> Self:
        """Restore the contents of the file at `path`, in any format up to the newest. A file holds no
        code, so a fit of the user's own PSF class needs an instance of that class, `user_model`."""
        saved = documents.from_format_1(saved) if saved["format"] == 1 else saved
        values = {name: float(saved["values"][name]) for name in saved["value_names"]}
        count, triangle = len(saved["values"]), as_array(saved["covariance"])
        if len(values) != count or triangle.shape != (count * (count + 1) // 2,):
            raise ValueError(f"{count} values with a covariance of {triangle.shape}")
        lower = np.zeros((count, count), np.float32)
        lower[np.tri(count, dtype=bool)] = triangle
        imager, model = saved["imager"], saved["custom_model"] if saved["format"] > 2 else None
        model = None if model is None else documents.restore_model(model, user_model, path)
        # The imager's "axes" define the grid on which the PSF is computed, and "centre" is the z of its
        # middle plane. "camera" is True if pixels integrate over their area, and False for a scan.
        z, y, x = (BandlimitedAxis(**axis) for axis in imager["axes"])
        geometry = (z, y, x), imager["centre"], tuple(imager["window"]), tuple(imager["pixel"])
        rejected = [(s["stack"], as_array(s["position"]), s["reason"]) for s in saved["rejected"]]
        terms, refitted_na = saved.get("error_terms", {}).items(), saved.get("refitted_na")
        return cls(
            microscope=documents.restore_microscope(saved["microscope"]),
            pupil=documents.restore_pupil(saved["pupil"]),
            status=str(saved["status"]),
            message=str(saved["message"]),
            beads=tuple(map(Bead._from_document, saved["beads"])),
            rejected=tuple(Rejected(*spot) for spot in rejected),
            stacks=tuple(map(FittedStack._from_document, saved["stacks"])),
            values=values,
            covariance=lower + np.tril(lower, -1).T,
            history=as_array(saved["history"]),
            method=str(saved["method"]),
            modality=Modality(**saved["modality"]),
            field_order=int(saved["field_order"]),
            imager=BeadImager(*geometry, imager["diameter"], imager["camera"]),
            provenance=dict(saved["provenance"]),
            findings=tuple(Finding(**finding) for finding in saved["findings"]),
            custom_model=model,
            error_terms={term: dict(zip(values, map(float, e), strict=True)) for term, e in terms},
            refitted_na=refitted_na and (float(refitted_na[0]), float(refitted_na[1])),
        )

    def __repr__(self) -> str:
        errors = self.zernike_error
        leading = sorted(self.zernike.items(), key=lambda item: -abs(item[1]))[:5]
        modes = ", ".join(f"Z{j} {1e3 * c:.1f} ± {1e3 * errors[j]:.1f}" for j, c in leading)
        counts = f"{len(self.beads)} used, {len(self.rejected)} rejected"
        wavefront = f"; {modes} nm" if modes else ""
        return f"<FitResult: {self.status}, {counts}, misfit {self.misfit:.1%}{wavefront}>"
