"""The records that a fit's result holds for each bead, rejected spot and stack."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Real

from ..imaging._camera import Camera
from ._document import JsonObject, as_array
from .detect._profile import Profile


@dataclasses.dataclass(frozen=True, eq=False)
class Bead:
    """A bead that was fitted.

    Attributes:
        stack: The index of its stack.
        position: (z, y, x) in µm from voxel 0. z is that of its paraxial focus.
        position_error: The standard errors of `position`.
        photons: Its photons per plane in the middle of the scan, even those outside the fitted box.
        photons_error: The standard error of `photons`.
        background: The background in photons per pixel.
        chi2: The mean squared residual over its variance, which is 1 if only noise is left.
        misfit: The RMS residual in excess of the noise, as a fraction of the bead's RMS signal.
        corner: The first voxel of its window (the fitted box), which may lie outside the image.
        planes: A row for each plane of the window: the z of the focus and the middle pixel's y and x,
            all relative to the bead, then the logarithm of the photons, and the background.
        background_slope: The background's rise from the window's middle to its last row and column.
        profile: Its widths and shape, measured on the raw data. Version 1 result files lack it.
    """

    stack: int
    position: Float[np.ndarray, "3"]
    position_error: Float[np.ndarray, "3"]
    photons: float
    photons_error: float
    background: float
    chi2: float
    misfit: float
    corner: tuple[int, int, int]
    planes: Float[np.ndarray, "plane 5"] = dataclasses.field(repr=False)
    background_slope: tuple[float, float] = (0.0, 0.0)
    profile: Profile | None = dataclasses.field(default=None, repr=False)

    @property
    def fwhm(self) -> Float[np.ndarray, "3"]:
        """The (z, y, x) FWHM in µm of Gaussians fitted to the raw data, or NaN where none fits."""
        return np.array(self.profile.fwhm if self.profile else [None] * 3, float)

    @classmethod
    def _from_document(cls, saved: JsonObject) -> Self:
        fields = dict(saved)
        fields |= {name: as_array(saved[name]) for name in ("position", "position_error", "planes")}
        fields |= {key: tuple(saved[key]) for key in ("corner", "background_slope") if key in saved}
        if profile := saved.get("profile"):
            fields["profile"] = _restore_profile(profile)
        return cls(**fields)


@dataclasses.dataclass(frozen=True, eq=False)
class MeasuredBead:
    """A bead that was measured on the raw counts, without a model of the PSF.

    Attributes:
        stack: The index of its stack.
        position: Its centre of symmetry, (z, y, x) in µm from voxel 0.
        position_error: The standard errors of `position`, from noise and from the bead's asymmetry.
        brightness: The height of its smoothed image above the background, in counts.
        profile: Its widths and shape. A large bead has none, since its image is not the PSF.
        diameter: A large bead's diameter at half its brightness, in µm.
    """

    stack: int
    position: Float[np.ndarray, "3"]
    position_error: Float[np.ndarray, "3"]
    brightness: float
    profile: Profile | None = dataclasses.field(default=None, repr=False)
    diameter: float | None = None

    @property
    def fwhm(self) -> Float[np.ndarray, "3"]:
        """The (z, y, x) FWHM in µm of Gaussians fitted to the raw data, or NaN where none fits."""
        return np.array(self.profile.fwhm if self.profile else [None] * 3, float)

    @property
    def photons(self) -> float:
        """NaN, since only a pupil fit counts the photons."""
        return np.nan

    @classmethod
    def _from_document(cls, saved: JsonObject) -> Self:
        position, error = (as_array(saved[k]).reshape(3) for k in ("position", "position_error"))
        profile = _restore_profile(saved["profile"]) if saved["profile"] else None
        diameter = None if saved["diameter"] is None else float(saved["diameter"])
        return cls(
            int(saved["stack"]), position, error, float(saved["brightness"]), profile, diameter
        )


def _restore_profile(saved: JsonObject) -> Profile:
    # "voxel" indexes the bead's brightest voxel, and "r2" is the R² of each axis's Gaussian.
    tuples: JsonObject = {name: tuple(saved[name]) for name in ("voxel", "fwhm", "r2")}
    return Profile(**saved | tuples)


@dataclasses.dataclass(frozen=True, eq=False)
class Rejected:
    """A spot that was left out of the fit.

    Attributes:
        stack: The index of its stack.
        position: (z, y, x) in µm from voxel 0.
        reason: An explanation that starts with a word such as "doublet", "clump" or "saturated".
    """

    stack: int
    position: Real[np.ndarray, "3"]
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class FittedStack:
    """A stack that was fitted.

    Attributes:
        shape: Its size in voxels, (z, y, x).
        z: The planes' positions in µm from the first plane.
        pixel: The pixel size, (y, x) in µm.
        camera: The camera. A pupil fit estimates each property that was not given.
        hot_pixels: The number of hot pixels that were left out.
    """

    shape: tuple[int, int, int]
    z: Real[np.ndarray, " z"]
    pixel: tuple[float, float]
    camera: Camera
    hot_pixels: int

    @classmethod
    def _from_document(cls, saved: JsonObject) -> Self:
        maps = (saved["camera"][name] for name in ("offset", "photons_per_count", "read_noise"))
        offset, gain, read_noise = (None if m is None else as_array(m) for m in maps)
        camera = Camera(offset, gain, read_noise, saved["camera"]["saturation"])
        z, pixel = as_array(saved["z"]), tuple(saved["pixel"])
        return cls(tuple(saved["shape"]), z, pixel, camera, saved["hot_pixels"])
