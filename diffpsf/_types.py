"""Names for what users may pass. Each is checked where it comes in."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Real

    Number = ArrayLike
    """A Python number or an array without axes, which may be traced."""

    Numbers = ArrayLike | Sequence[Any]
    """Anything that NumPy makes an array of, such as a list of tuples."""

    Image = Real[ArrayLike, "*z y x"] | Sequence[Any]
    """A volume or a plane, of any real type."""

    Series = Mapping[Any, ArrayLike] | Numbers | None
    """Coefficients by Noll index, or in a row from Noll 1 on."""

    Polarization = str | Sequence[complex] | ArrayLike
    """A state's name, or a Jones vector."""
else:
    # jaxtyping's names load JAX, which the command line's help and the readers do without.
    Number = Numbers = Image = Series = Polarization = Any

Steps = Any
"""A voxel's (dz, dy, dx) in µm, in any sequence. Where a step may be unknown, it is None."""

PerPixel = Any
"""A number, a (y, x) map, or None if it is not known."""

Tree = Any
"""Arrays nested in containers and modules: one of JAX's pytrees."""

Stacks = Any
"""Camera counts as (z, y, x), a `Stack`, or a list of either."""

Devices = Any
"""JAX devices in a list, an array or a mesh, or None for the default one."""

Optimizer = Any
"""An `optax.GradientTransformation`. Optax is loaded only where one is used."""

Foreign = Any
"""An object or a document from a library without types."""

Parsed = Any
"""A flag's value, whose type its parser decides."""

Progress = Callable[[str, float], None]
"""Called with a description and the share that is done."""
