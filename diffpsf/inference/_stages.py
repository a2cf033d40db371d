"""The interface of a fitted model, split into stages so that the costly stage runs seldom.

The data are items, such as beads. `shared` holds the parameters of all items, `local` those of one item,
and `constants` what is known of that item.
"""

import abc
from collections.abc import Callable, Hashable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._parameters import TreeLayout, TreeStructure

Render = Callable[..., Array]
Prepare = Callable[[PyTree], PyTree[Array]]


class StagedModel(eqx.Module):
    """The expected photons of an item, which is a series of frames, such as the planes of a z stack.

    `setup` is costly, like computing a PSF, and depends on the first `setup_size` shared parameters
    only. `render` makes a frame from the setup's result and a few `frame_inputs`, and is differentiated
    only with respect to those two arguments. A parameter that acts through the frame inputs, such as one
    plane's brightness, gets its derivative from theirs by the chain rule, which costs next to nothing.
    """

    setup_size: eqx.AbstractVar[int]
    setup_per_item: eqx.AbstractVar[bool]
    """Whether each item has its own setup, from `setup_inputs`. Otherwise all items share one."""
    subset_count: ClassVar[int] = 0
    """How many subsets of each item's data, such as the lower planes, also get a Fisher matrix. Fits to
    the subsets can then be compared. All are sets of frames, except the last, which is `subregion`."""

    @abc.abstractmethod
    def setup(self, inputs: Float[Array, " input"]) -> PyTree[Array]: ...

    @abc.abstractmethod
    def frame_inputs(self, shared: PyTree, local: PyTree, constants: PyTree) -> PyTree:
        """Return the inputs of one item's frames. Each leaf has the frames along its first axis."""

    @abc.abstractmethod
    def render(self, prepared: PyTree, inputs: PyTree, constants: PyTree) -> Array:
        """Return the expected photons of one frame. `prepared` is the result of `setup`."""

    def setup_inputs(self, shared: PyTree, constants: PyTree) -> Float[Array, " input"]:
        """Return the argument of one item's own `setup`."""
        raise NotImplementedError("A model with setup_per_item must define setup_inputs.")

    def frame_subsets(self, constants: PyTree) -> Float[Array, "subset frame"]:
        """Return the weight of each of an item's frames in each of the subsets of frames."""
        raise NotImplementedError("A model with a subset_count must define frame_subsets.")

    def subregion(self, frames: Array, constants: PyTree) -> Array:
        """Return the pixels that form the last subset, for images stacked along the first axis."""
        raise NotImplementedError("A model with a subset_count must define subregion.")


@final
class FunctionModel(StagedModel):
    """A user's `render` function and optional `prepare` (the setup). Each item is a single frame."""

    arrays: PyTree[Array]  # The arrays inside the two functions, which may be Equinox modules.
    static_parts: tuple[tuple[Hashable, ...], TreeStructure] = eqx.field(static=True)
    layout: TreeLayout = eqx.field(static=True)  # Maps the shared vector to the user's pytree.
    setup_size: int = eqx.field(static=True)
    setup_per_item: bool = eqx.field(static=True)

    def __init__(self, render: Render, prepare: Prepare | None, layout: TreeLayout) -> None:
        self.arrays, rest = eqx.partition((render, prepare), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.static_parts, self.layout = (tuple(leaves), structure), layout
        self.setup_size, self.setup_per_item = layout.size, False

    def _functions(self) -> tuple[Render, Prepare | None]:
        leaves, structure = self.static_parts
        return eqx.combine(self.arrays, structure.unflatten(leaves))

    def setup(self, inputs: Float[Array, " input"]) -> PyTree[Array]:
        prepare = self._functions()[1]
        return inputs if prepare is None else prepare(self.layout.unpack(inputs))

    def frame_inputs(self, shared: PyTree, local: PyTree, constants: PyTree) -> PyTree:
        # The empty array gives the frame axis its length if there is no local parameter.
        return jax.tree.map(lambda leaf: leaf[None], (local, jnp.zeros(0)))

    def render(self, prepared: PyTree, inputs: PyTree, constants: PyTree) -> Array:
        render, prepare = self._functions()
        shared = self.layout.unpack(prepared) if prepare is None else prepared
        return jnp.asarray(render(shared, inputs[0], *[constants] * (constants is not None)))
