"""Names for what users may pass. Each is checked where it comes in."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import ArrayLike

Number = ArrayLike
"""A Python number or an array without axes, which may be traced."""

Numbers = ArrayLike | Sequence[Any]
"""Anything that NumPy makes an array of, such as a list of tuples."""

Tree = Any
"""Arrays nested in containers and modules: one of JAX's pytrees."""

Stacks = Any
"""Camera counts as (z, y, x), a `Stack`, or a list of either."""

Devices = Any
"""JAX devices in a list, an array or a mesh, or None for the default one."""

Foreign = Any
"""An object or a document from a library without types."""

Progress = Callable[[str, float], None]
"""Called with a description and the share that is done."""
