"""The objective, the light, the media and the emitter's orientation."""

import copy
import functools
from collections.abc import Sequence
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._types import Number, Polarization
from ..numerics._arrays import array_namespace, concrete_or_none
from ._checks import as_leaf, as_refractive_index, as_thickness, value_or_nan
from ._layers import Coverslip, Layer


@final
class Dipole(eqx.Module):
    """A dipole emitter, for `Microscope(dipole=...)`. Angles are in radians.

    Args:
        polar: The dipole's angle from the z axis, which points into the sample.
        azimuth: The dipole's angle about that axis, from x towards y.
        wobble: The half-angle of the cone that the dipole explores during the exposure. 0 is a fixed
            dipole, and π/2 is equivalent to an isotropic emitter.
    """

    polar: Float[Array, ""]
    azimuth: Float[Array, ""]
    wobble: Float[Array, ""]

    def __init__(self, polar: ArrayLike, azimuth: ArrayLike = 0.0, wobble: ArrayLike = 0.0) -> None:
        self.polar, self.azimuth = as_leaf("polar", polar), as_leaf("azimuth", azimuth)
        self.wobble = as_leaf("wobble", wobble)
        for name, limit in (("polar", 2 * np.pi), ("azimuth", 2 * np.pi), ("wobble", np.pi / 2)):
            if abs(angle := value_or_nan(getattr(self, name))) > limit + 1e-6:
                problem = f"{name}={angle:g} is in radians, at most {limit:.3g}"
                raise ValueError(f"{problem}; did you mean {np.radians(angle):.3g}?")

    def project(self, field: Sequence[Array | np.ndarray | complex]) -> list[Array]:
        """Return `sqrt(3M) E` for the field E = (x, y, z), where M holds the dipole's second moments.

        The squares of these amplitudes sum to three times the mean of |μ·E|² over dipoles μ in the cone.
        """
        xp = array_namespace(self.polar)  # NumPy or jax.numpy
        sin, cos = xp.sin(self.polar), xp.cos(self.wobble)
        axis = [sin * xp.cos(self.azimuth), sin * xp.sin(self.azimuth), xp.cos(self.polar)]
        # These forms of the square roots of M's eigenvalues have a finite slope at zero wobble.
        radial, axial = xp.sin(self.wobble / 2) * xp.sqrt(2 + cos), xp.sqrt(1 + cos + cos * cos)
        on_axis = (axial - radial) * sum(m * e for m, e in zip(axis, field, strict=True))
        return [radial * e + on_axis * m for m, e in zip(axis, field, strict=True)]


POLARIZATIONS = ("unpolarized", "x", "y", "circular", "radial", "azimuthal", "scalar")


@final
class Microscope(eqx.Module):
    """An aplanatic objective that looks through flat layers at an emitter.

    Every number is a pytree leaf, so it has a gradient, and changing it causes no recompilation.

    Args:
        na: The numerical aperture.
        wavelength: The vacuum wavelength in µm.
        n_immersion: The refractive index of the immersion medium.
        n_sample: The refractive index around the emitter. Defaults to `n_immersion`.
        depth: How far the emitter lies inside the sample, in µm.
        polarization: The state in the pupil: "unpolarized" (x and y summed in intensity, right for
            beads), "x", "y", "circular" (x + iy), "radial", "azimuthal", "scalar", or a Jones
            vector `(ex, ey)`.
        supercritical: Whether light beyond the critical angle is collected. If not, the pupil ends
            at `effective_na`.
        coverslip: The cover glass. None leaves out the glass and its Fresnel losses.
        layers: Further layers, in order from the coverslip to the sample.
        design_n_immersion: The immersion index that the objective is made for, if that differs.
        working_distance: The designed thickness of the immersion medium, in µm.
        dipole: The emitter's orientation; None is isotropic. `polarization` is then the analyser in
            front of the camera, and "unpolarized" means none.
    """

    na: Float[Array, ""]
    wavelength: Float[Array, ""]
    n_immersion: Float[Array, ""]
    n_sample: Float[Array, ""]
    depth: Float[Array, ""]
    polarization: str | tuple[complex, complex] = eqx.field(static=True)
    supercritical: bool = eqx.field(static=True)
    coverslip: Coverslip | None
    layers: tuple[Layer, ...]
    design_n_immersion: Float[Array, ""] | None
    working_distance: Float[Array, ""] | None
    dipole: Dipole | None

    def __init__(
        self,
        na: ArrayLike,
        wavelength: ArrayLike,
        n_immersion: ArrayLike,
        n_sample: ArrayLike | None = None,
        depth: ArrayLike = 0.0,
        polarization: Polarization = "unpolarized",
        supercritical: bool = True,
        coverslip: Coverslip | None = None,
        layers: Sequence[Layer] = (),
        design_n_immersion: ArrayLike | None = None,
        working_distance: ArrayLike | None = None,
        dipole: Dipole | None = None,
    ) -> None:
        self.na = as_leaf("na", na)  # The `as_` functions check a value and make it an array.
        self.wavelength = as_wavelength(wavelength)
        self.n_immersion = as_refractive_index("n_immersion", n_immersion)
        n_sample = n_immersion if n_sample is None else n_sample
        self.n_sample = as_refractive_index("n_sample", n_sample)
        self.depth = as_thickness("depth", depth)
        self.polarization = _as_polarization(polarization)
        self.supercritical = bool(supercritical)
        self.coverslip, self.dipole = coverslip, dipole
        self.layers = tuple(layers)
        if (design_n_immersion is None) != (working_distance is None):
            raise ValueError(
                "design_n_immersion and working_distance go together: the aberration of a wrong "
                "immersion grows with its thickness. Give both (150 µm is typical) or neither."
            )
        if design_n_immersion is None:
            self.design_n_immersion = self.working_distance = None
        else:
            self.design_n_immersion = as_refractive_index("design_n_immersion", design_n_immersion)
            self.working_distance = as_thickness("working_distance", working_distance)

    def __check_init__(self) -> None:
        if not isinstance(self.coverslip, Coverslip | None):
            raise ValueError(f"coverslip={self.coverslip!r} must be a dp.Coverslip or None.")
        if not all(isinstance(layer, Layer) for layer in self.layers):
            raise ValueError(f"layers={self.layers!r} must hold dp.Layer(n, thickness) objects.")
        is_scalar = self.polarization == "scalar"
        if not isinstance(self.dipole, Dipole | None) or (self.dipole and is_scalar):
            raise ValueError("dipole must be a dp.Dipole or None, and needs non-scalar light.")
        if (na := value_or_nan(self.na)) <= 0:  # A traced value gives NaN, and so passes.
            raise ValueError(f"na={na:g} must be positive.")
        limits = {
            "n_immersion": self.n_immersion,
            "design_n_immersion": self.design_n_immersion,
            "the coverslip's design_n": None if self.coverslip is None else self.coverslip.design_n,
        }
        for name, index in limits.items():
            if index is not None and na >= value_or_nan(index):
                raise ValueError(
                    f"na={na:g} must be below {name}={value_or_nan(index):g}, since NA = n sin θ. Give "
                    "the objective's own medium there (oil is 1.518) and the sample's as n_sample."
                )
        tilt = None if self.coverslip is None else concrete_or_none(self.coverslip.tilt)
        if tilt is not None and np.hypot(*tilt) >= np.arccos(na / value_or_nan(self.n_immersion)):
            problem = f"tilt={tuple(tilt.round(4).tolist())} rad turns the coverslip into the cone"
            raise ValueError(f"{problem} of na={na:g}. Check that the tilt is in radians.")

    def at_wavelength(self, wavelength: Number) -> "Microscope":
        """Return the same optics for another wavelength, in µm."""
        return eqx.tree_at(lambda scope: scope.wavelength, self, wavelength)

    def at_depth(self, depth: Number) -> "Microscope":
        """Return the same microscope, with the emitter this many µm into the sample."""
        return self._replace_fields(depth=as_leaf("depth", depth))

    def with_polarization(self, polarization: Polarization) -> "Microscope":
        return self._replace_fields(polarization=_as_polarization(polarization))

    def _replace_fields(self, **fields: object) -> "Microscope":
        """Replace fields without checks. Unlike `eqx.tree_at`, this can replace static fields too."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def indices(self) -> list[Float[Array, ""]]:
        """The refractive indices of the media beyond the immersion medium, ending with the sample's."""
        glass = [] if self.coverslip is None else [self.coverslip.n]
        return [*glass, *(layer.n for layer in self.layers), self.n_sample]

    @property
    def effective_na(self) -> Array:
        """The aperture within which light propagates: the smallest of the NA and all indices."""
        return functools.reduce(array_namespace(self.na).minimum, self.indices, self.na)

    @property
    def rim(self) -> Array:
        """The radius of the pupil: the NA, or the effective NA if supercritical light is left out."""
        return self.na if self.supercritical else self.effective_na

    @property
    def wavenumber(self) -> Array:
        """2π / wavelength, in rad/µm."""
        return 2 * np.pi / self.wavelength

    @property
    def cutoff(self) -> tuple[Array, Array]:
        """The highest axial and lateral frequencies of the intensity, in cycles/µm."""
        rim, n = self.rim, self.n_immersion
        cap_height = rim**2 / (n + (n**2 - rim**2) ** 0.5)  # n (1 − cos θ), without cancellation
        return cap_height / self.wavelength, 2 * rim / self.wavelength


def as_wavelength(value: ArrayLike) -> Float[Array, ""]:
    leaf = as_leaf("wavelength", value)
    if (number := value_or_nan(leaf)) < 0.1 or number > 20:
        in_um = [number * scale for scale in (1e-3, 1e6, 1e3) if 0.1 <= number * scale <= 20]
        hint = f"did you mean {in_um[0]:g}?" if in_um else "green light is 0.52."
        raise ValueError(f"wavelength={number:g} is in µm; {hint}")
    return leaf


def _as_polarization(value: Polarization) -> str | tuple[complex, complex]:
    if isinstance(value, str) and value in POLARIZATIONS:
        return value
    try:
        jones = np.asarray(value, dtype=complex)
    except (TypeError, ValueError):
        jones = np.zeros(0)
    if jones.shape != (2,) or not 0 < np.linalg.norm(jones) < np.inf:
        raise ValueError(
            f"polarization={value!r} is unknown. Use one of {', '.join(POLARIZATIONS)}, "
            "or a Jones vector such as (1, 1j)."
        )
    return complex(jones[0]), complex(jones[1])
