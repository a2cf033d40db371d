"""A fit's beads in the terms of a facility's logbook."""

from typing import NamedTuple

import numpy as np

from ..imaging.modalities._modality import FITTABLE
from ..metrics._facility import facility_fwhm
from ..numerics._arrays import on_host
from ._result import FitResult

_FEWEST_FOR_TILT, _FEWEST_FOR_CURVATURE = 4, 6


class Tolerances(NamedTuple):
    """The most that passes of measured over theory and of two colours' distance, and the least R²."""

    lateral: float = 1.5
    axial: float = 2.0
    r2: float = 0.95
    colours: float = 1.0

    @classmethod
    def of(cls, result: FitResult) -> "Tolerances":
        return cls(**result.provenance.get("tolerances", {}))


class Widths(NamedTuple):
    """In µm along (z, y, x), over the beads whose Gaussian fits well; NaN if none does."""

    mean: np.ndarray
    deviation: np.ndarray
    beads: np.ndarray
    theory: np.ndarray
    limits: np.ndarray

    @property
    def passed(self) -> bool | None:
        if (self.mean > self.limits * self.theory).any():
            return False
        return True if self.beads.all() else None


def labels_of(result: FitResult) -> dict[str, str]:
    """What the user or else the file has said of the acquisition."""
    return result.provenance["inputs"][0].get("labels", {}) | result.provenance.get("labels", {})


def theory_of(result: FitResult) -> np.ndarray:
    scope, name = result.microscope, result.modality.name
    if name == "confocal" and result.provenance["inputs"][0].get("modality") == "spinning-disk":
        name = "spinning-disk"
    # Other modalities have no formula of their own, and are compared with the nearest one's.
    name = (
        name
        if name in (*FITTABLE, "spinning-disk")
        else "confocal"
        if result.modality.scans
        else "widefield"
    )
    na, index, colour = map(float, (scope.na, scope.n_immersion, scope.wavelength))
    return np.array(facility_fwhm(name, na, index, colour, result.modality.excitation or colour))


def counted_widths(result: FitResult) -> np.ndarray:
    """(bead, axis), with NaN where the Gaussian fits poorly."""
    r2 = np.array([bead.profile.r2 if bead.profile else [None] * 3 for bead in result.beads], float)
    return np.where(r2 >= Tolerances.of(result).r2, [bead.fwhm for bead in result.beads], np.nan)


def widths_of(result: FitResult) -> Widths:
    columns = [column[np.isfinite(column)] for column in counted_widths(result).T]
    tolerances = Tolerances.of(result)
    return Widths(
        np.array([c.mean() if len(c) else np.nan for c in columns]),
        np.array([c.std(ddof=1) if len(c) > 1 else np.nan for c in columns]),
        np.array([len(c) for c in columns]),
        theory_of(result),
        np.array([tolerances.axial, tolerances.lateral, tolerances.lateral]),
    )


def field_centre(result: FitResult) -> np.ndarray:
    """(y, x) in µm from voxel 0."""
    return (np.array(result.stacks[0].shape[1:]) - 1) / 2 * result.stacks[0].pixel


def _wavenumber(result: FitResult) -> float:
    """On the host, where it compiles nothing."""
    return float((on_host(result.microscope) or result.microscope).wavenumber)


def relative_strehl(result: FitResult) -> np.ndarray:
    """Each bead's Strehl ratio over the fit's: by its own pupil if that varies, or else by its peak."""
    if result.field_order:
        squares = [np.sum(np.square(result.pupil_at(b.position).zernike)) for b in result.beads]
        excess = np.array(squares) - np.sum(np.square(result.pupil.zernike))
        return np.exp(-(_wavenumber(result) ** 2) * excess)
    peaks = np.array([(b.profile and b.profile.height / b.photons) or np.nan for b in result.beads])
    return peaks / np.nanmedian(peaks) if np.isfinite(peaks).any() else peaks


def focal_surface(result: FitResult) -> dict[str, tuple[float, float]]:
    """The slide's tilt in mrad, and the field's sag at its corner in µm, with their errors."""
    places = np.array([bead.position for bead in result.beads if bead.stack == 0]).reshape(-1, 3)
    y, x = (places[:, 1:] - field_centre(result)).T
    terms = {"": 1 + 0 * y, "tilt y": y / 1e3, "tilt x": x / 1e3}
    if len(places) >= _FEWEST_FOR_CURVATURE:
        terms["sag"] = (y**2 + x**2) / np.sum(field_centre(result) ** 2)
    design = np.stack(list(terms.values()), 1)
    if len(places) < _FEWEST_FOR_TILT or np.linalg.matrix_rank(design) < len(terms):
        return {}
    inverse = np.linalg.pinv(design)
    values = inverse @ places[:, 0]
    scatter = np.sum((places[:, 0] - design @ values) ** 2) / (len(places) - len(terms))
    errors = np.sqrt(scatter * np.sum(inverse**2, 1))
    return {
        name: (float(v), float(e)) for name, v, e in zip(terms, values, errors, strict=True) if name
    }


def strehl_errors(result: FitResult, strehl: float) -> tuple[float, float]:
    """A Strehl ratio's error, and how much the modes' errors lower it on average, after Maréchal."""
    names = list(result.values)
    fitted = [
        names.index(name)
        for j in result.zernike
        if (name := f"{result._zernike_name}[{j}]") in result.values
    ]
    k2 = _wavenumber(result) ** 2
    values = np.array(list(result.values.values()))[fitted]
    spread = np.asarray(result.covariance, float)[np.ix_(fitted, fitted)]
    variance = 4 * values @ spread @ values + 2 * np.sum(spread**2)
    return strehl * k2 * float(variance) ** 0.5, strehl * k2 * float(np.trace(spread))
