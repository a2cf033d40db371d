"""Type aliases for the arguments that users pass. The functions that take them check their values."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jax
    import numpy as np
    import numpy.typing as npt
    from jaxtyping import ArrayLike, Real

    Number = ArrayLike
    """A Python number or an array without axes, which may be traced."""

    Numbers = ArrayLike | npt.ArrayLike
    """Anything that NumPy makes an array of, such as a list of tuples."""

    Image = Real[ArrayLike, "*z y x"] | Sequence[npt.ArrayLike]
    """A volume or a plane, of any real type."""

    Series = Mapping[int, ArrayLike] | Numbers | None
    """Zernike coefficients, by Noll index or in a sequence that starts at Noll 1."""

    Polarization = str | Sequence[complex] | ArrayLike
    """The name of a polarisation state, or a Jones vector."""

    Devices = Sequence[jax.Device] | np.ndarray | jax.sharding.Mesh | None
    """JAX devices in a list, an array or a mesh, or None for the default device."""
else:
    # Importing jaxtyping loads JAX, which the command line's help and the file readers do not need.
    Number = Numbers = Image = Series = Polarization = Devices = object

Spacing = Sequence[float]
"""The size of a voxel, (dz, dy, dx) in µm."""

PartialSpacing = Sequence[float | None]
"""The size of a voxel, (dz, dy, dx) in µm, with None for each step that is unknown."""

Progress = Callable[[str, float], None]
"""A progress callback. It receives a description of the work and the fraction that is done."""
