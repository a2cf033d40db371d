"""How the estimator sees a model: as stages, so that the costly one runs as seldom as possible."""

import abc
from collections.abc import Callable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._parameters import Layout


class StagedModel(eqx.Module):
    """The expected photons of an item, which is a series of frames, such as the planes of a z stack.

    `setup` is costly, like computing a PSF, and depends on the first `setup_size` shared parameters
    only. Each frame is rendered from its result and from a few `frame_inputs`. Only those two are
    differentiated through `render`, so a parameter that acts through the frame inputs, such as the
    brightness of one plane, costs next to nothing.
    """

    setup_size: eqx.AbstractVar[int]
    setup_per_item: eqx.AbstractVar[bool]
    """Whether each item has its own setup, from `setup_inputs`. Otherwise all items share one."""
    subset_count: ClassVar[int] = 0
    """For how many parts of the data the Fisher information is wanted too, to estimate a misfit."""

    @abc.abstractmethod
    def setup(self, inputs: Float[Array, " input"]) -> PyTree: ...

    @abc.abstractmethod
    def frame_inputs(self, shared: PyTree, local: PyTree, constants: PyTree) -> PyTree:
        """For one item. Each leaf has the frames along its first axis."""

    @abc.abstractmethod
    def render(self, prepared: PyTree, inputs: PyTree, constants: PyTree) -> Array:
        """One frame, from the result of `setup`."""

    def setup_inputs(self, shared: PyTree, constants: PyTree) -> Float[Array, " input"]:
        """The argument of one item's own `setup`."""
        raise NotImplementedError("A model with setup_per_item must define setup_inputs.")

    def frame_subsets(self, constants: PyTree) -> Float[Array, "subset frame"]:
        """The weight of each of an item's frames in all of those parts but the last."""
        raise NotImplementedError("A model with a subset_count must define frame_subsets.")

    def subregion(self, frames: Array, constants: PyTree) -> Array:
        """The pixels that make the last part. The frames are along the first axis."""
        raise NotImplementedError("A model with a subset_count must define subregion.")


@final
class FunctionModel(StagedModel):
    """The `render` and `prepare` functions of `fit_model`, with each item as a single frame."""

    arrays: PyTree
    """Those inside the two functions, which may be modules."""
    functions: tuple = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    setup_size: int = eqx.field(static=True)
    setup_per_item: bool = eqx.field(static=True)

    def __init__(self, render: Callable, prepare: Callable | None, layout: Layout) -> None:
        self.arrays, rest = eqx.partition((render, prepare), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.functions, self.layout = (tuple(leaves), structure), layout
        self.setup_size, self.setup_per_item = layout.size, False

    def _functions(self) -> tuple[Callable, Callable | None]:
        leaves, structure = self.functions
        return eqx.combine(self.arrays, structure.unflatten(leaves))

    def setup(self, inputs: Float[Array, " input"]) -> PyTree:
        prepare = self._functions()[1]
        return inputs if prepare is None else prepare(self.layout.unpack(inputs))

    def frame_inputs(self, shared: PyTree, local: PyTree, constants: PyTree) -> PyTree:
        # The empty array gives the frame axis its length if there is no local parameter.
        return jax.tree.map(lambda leaf: leaf[None], (local, jnp.zeros(0)))

    def render(self, prepared: PyTree, inputs: PyTree, constants: PyTree) -> Array:
        render, prepare = self._functions()
        shared = self.layout.unpack(prepared) if prepare is None else prepared
        return jnp.asarray(render(shared, inputs[0], *[constants] * (constants is not None)))
