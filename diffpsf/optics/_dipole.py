"""An emitter with an orientation."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics._arrays import namespace
from ._checks import as_leaf, known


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
            if abs(angle := known(getattr(self, name))) > limit + 1e-6:
                raise ValueError(
                    f"{name}={angle:g} is in radians, at most {limit:.3g}; "
                    f"did you mean {np.radians(angle):.3g}?"
                )

    def project(self, field: Sequence[Array | np.ndarray | complex]) -> list[Array]:
        """Return `sqrt(3M) E` for the field E = (x, y, z), where M holds the dipole's second moments.

        The squares of these amplitudes sum to three times the mean of |μ·E|² over the cone.
        """
        xp = namespace(self.polar)
        sin, cos = xp.sin(self.polar), xp.cos(self.wobble)
        axis = [sin * xp.cos(self.azimuth), sin * xp.sin(self.azimuth), xp.cos(self.polar)]
        # These forms of the square roots of M's eigenvalues have a finite slope at zero wobble.
        radial, axial = xp.sin(self.wobble / 2) * xp.sqrt(2 + cos), xp.sqrt(1 + cos + cos * cos)
        on_axis = (axial - radial) * sum(m * e for m, e in zip(axis, field, strict=True))
        return [radial * e + on_axis * m for m, e in zip(axis, field, strict=True)]
