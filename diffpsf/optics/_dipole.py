"""An emitter with an orientation."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics._arrays import AnyArray, namespace
from ._checks import as_leaf, known


@final
class Dipole(eqx.Module):
    """A dipole emitter, for `Microscope(dipole=...)`. Angles are in radians.

    Args:
        polar: From the z axis, which points into the sample.
        azimuth: From x towards y.
        wobble: The half-angle of the cone that it explores during the exposure. 0 is fixed, and π/2
            is as good as isotropic.
    """

    polar: Float[Array, ""]
    azimuth: Float[Array, ""]
    wobble: Float[Array, ""]

    def __init__(self, polar: ArrayLike, azimuth: ArrayLike = 0.0, wobble: ArrayLike = 0.0) -> None:
        self.polar, self.azimuth = as_leaf("polar", polar), as_leaf("azimuth", azimuth)
        self.wobble = as_leaf("wobble", wobble)
        for name, most in (("polar", 2 * np.pi), ("azimuth", 2 * np.pi), ("wobble", np.pi / 2)):
            if abs(angle := known(getattr(self, name))) > most + 1e-6:
                raise ValueError(
                    f"{name}={angle:g} is in radians, at most {most:.3g}; "
                    f"did you mean {np.radians(angle):.3g}?"
                )

    def project(self, field: list[AnyArray]) -> list[AnyArray]:
        """Three amplitudes whose squares sum to three times the mean of |μ·E|² over the cone.

        They are `sqrt(3M) E`, with M the dipole's second moments.
        """
        xp = namespace(self.polar)
        sin, cos = xp.sin(self.polar), xp.cos(self.wobble)
        axis = [sin * xp.cos(self.azimuth), sin * xp.sin(self.azimuth), xp.cos(self.polar)]
        # These forms of the moments' roots have a finite slope at zero wobble.
        across, along = xp.sin(self.wobble / 2) * xp.sqrt(2 + cos), xp.sqrt(1 + cos + cos * cos)
        on_axis = (along - across) * sum(m * e for m, e in zip(axis, field, strict=True))
        return [across * e + on_axis * m for m, e in zip(axis, field, strict=True)]
