"""The compiled programs that differentiate the Poisson likelihood of a `StagedModel`.

The data are items, such as beads, each with known `constants` and a series of frames, such as z planes.
Parameters are shared by all items or local to one. The model's costly `setup`, such as computing a PSF,
gives arrays called `prepared`. `render` draws a frame from those and from a few `frame_inputs`.

A block program handles a fixed number of items, and takes and returns running totals. So a pass over all
blocks needs no transfer between them, and one program serves any number of items.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PyTree

from ..numerics._arrays import contract
from ..numerics._programs import Program
from ._deviance import poisson_terms
from ._observations import Block
from ._parameters import TreeLayout
from ._stages import StagedModel

_MAX_FRAMES_PER_CHUNK = 8
Rows = TypeVar("Rows")
Sums = TypeVar("Sums")
PerItem = TypeVar("PerItem")
SharedVector = tuple[PyTree[Array], Array]
"""A gradient or a step, as its part for `prepared` and its part for the shared parameters."""
LocalRows = tuple[Float[Array, "item local"], Float[Array, "item local"] | None]
"""Each item's local parameters, and their part of the step if there is a step."""
_program = functools.partial(Program, low_optimization=True)  # A `jax.jit` that compiles quickly.


@final
class PackedModel(eqx.Module):
    """A model that takes its parameters as vectors, which the two layouts unpack into pytrees."""

    model: StagedModel
    shared_layout: TreeLayout = eqx.field(static=True)
    local_layout: TreeLayout = eqx.field(static=True)
    derivatives_at_once: int | None = eqx.field(static=True)
    """How many derivatives of a frame fit in memory together, or None if all do."""
    mesh: Mesh | None = eqx.field(static=True)  # The devices over which the items are split.

    def frame_inputs(self, shared: Array, local: Array, constants: PyTree[Array]) -> PyTree[Array]:
        trees = self.shared_layout.unpack(shared), self.local_layout.unpack(local)
        return self.model.frame_inputs(*trees, constants)

    def setup_inputs(self, shared: Array, constants: PyTree[Array]) -> Float[Array, " input"]:
        if self.model.setup_per_item:
            return self.model.setup_inputs(self.shared_layout.unpack(shared), constants)
        return shared[: self.model.setup_size]  # The setup depends on the leading parameters only.


class CommonInputs(NamedTuple):
    """The arguments of a block program that are the same for every block."""

    packed: PackedModel
    prepared: PyTree[Array]  # None if each item has its own setup.
    shared: Float[Array, " shared"]
    step: SharedVector | None = None  # For `block_gradient`.
    jacobian: PyTree[Array] = None  # For `block_information`: the result of `setup_jacobian`.


@jax.jit
def _linearize_setup(model: StagedModel, inputs: Array) -> tuple[PyTree[Array], PyTree[Array]]:
    return jax.linearize(model.setup, inputs)


def _linear_map(model: StagedModel, inputs: Array, residuals: list[Array]) -> Callable[..., PyTree]:
    """Rebuild the setup's linearisation from autodiff's saved `residuals`. JAX caches the trace."""
    return jax.tree.structure(_linearize_setup.eval_shape(model, inputs)[1]).unflatten(residuals)


@_program
def setup(model: StagedModel, inputs: Array) -> tuple[PyTree[Array], list[Array], PyTree[Array]]:
    """Return `prepared`, the residuals that its derivatives need, and zeros to sum its gradient in."""
    prepared, linear_map = _linearize_setup(model, inputs)
    return prepared, jax.tree.leaves(linear_map), jax.tree.map(jnp.zeros_like, prepared)


@_program
def setup_jvp(model: StagedModel, inputs: Array, residuals: list[Array], step: Array) -> PyTree:
    return _linear_map(model, inputs, residuals)(step)


@_program
def setup_vjp(
    model: StagedModel, inputs: Array, residuals: list[Array], cotangent: PyTree[Array]
) -> Float[Array, " input"]:
    return jax.linear_transpose(_linear_map(model, inputs, residuals), inputs)(cotangent)[0]


def _derivative_axis(leaf: Array | jax.ShapeDtypeStruct) -> int:
    """Stack a leaf's derivatives on axis 1, so `render` can contract axis 0 without a transpose."""
    return min(leaf.ndim, 1)


@_program
def setup_jacobian(model: StagedModel, inputs: Array, residuals: list[Array]) -> PyTree[Array]:
    """Differentiate `prepared` by one input at a time, so that each derivative fits a CPU's cache."""
    linear_map, steps = _linear_map(model, inputs, residuals), jnp.eye(len(inputs))

    def blank(leaf: jax.ShapeDtypeStruct) -> Array:
        axis = _derivative_axis(leaf)
        return jnp.zeros((*leaf.shape[:axis], len(inputs), *leaf.shape[axis:]), leaf.dtype)

    def fill(i: Array, jacobian: PyTree[Array]) -> PyTree[Array]:
        def insert(whole: Array, leaf: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, leaf, i, _derivative_axis(leaf))

        return jax.tree.map(insert, jacobian, linear_map(steps[i]))

    jacobian = jax.tree.map(blank, _linearize_setup.eval_shape(model, inputs)[0])
    return jax.lax.fori_loop(0, len(inputs), fill, jacobian) if len(inputs) else jacobian


def _on_devices(
    function: Callable[[CommonInputs, Rows, Block], tuple[Sums, PerItem]],
    common: CommonInputs,
    rows: Rows,
    block: Block,
) -> tuple[Sums, PerItem]:
    """Split the items over the devices. `function` returns sums over items and results for each item."""
    if (mesh := common.packed.mesh) is None:
        return function(common, rows, block)
    (axis,) = mesh.axis_names

    def on_one_device(common: CommonInputs, rows: Rows, block: Block) -> tuple[Sums, PerItem]:
        sums, per_item = function(common, rows, block)
        return jax.lax.psum(sums, axis), jax.lax.all_gather(per_item, axis, tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(axis)
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False
    )(common, rows, block)


def _gradient(
    common: CommonInputs, rows: LocalRows, block: Block
) -> tuple[SharedVector, tuple[Array, Array]]:
    (packed, prepared, shared, step, _), (local, local_step) = common, rows
    model, constants = packed.model, block.constants

    def render(prepared: PyTree[Array], shared: Array, local: Array) -> Array:
        if model.setup_per_item:
            item = jax.tree.map(lambda leaf: leaf[0], constants)
            prepared = model.setup(packed.setup_inputs(shared, item))
        inputs = jax.vmap(packed.frame_inputs, (None, 0, 0))(shared, local, constants)
        render_item = jax.vmap(model.render, (None, 0, None))
        return jax.vmap(render_item, (None, 0, 0))(prepared, inputs, constants)

    images, vjp = jax.vjp(render, prepared, shared, local)
    # `shifted_photons` are the photons plus the read noise's variance, which makes them nearly Poisson.
    # NaN masks a pixel. `cotangent` is the derivative of each pixel's loss by its expected photons.
    loss, cotangent, weight = poisson_terms(images, block.shifted_photons, block.read_variance)
    if step is not None:  # `weight` is each pixel's Fisher information, 1 / variance.
        change = jax.jvp(render, (prepared, shared, local), (*step, local_step))[1]
        cotangent, images = weight * change, jnp.sqrt(weight) * change
    by_prepared, by_shared, by_local = vjp(cotangent.astype(images.dtype))
    losses = loss.reshape(*loss.shape[:2], -1).sum(axis=-1)
    return (by_prepared, by_shared), (jnp.concatenate([by_local, losses], axis=1), images)


@_program
def block_gradient(
    common: CommonInputs, totals: SharedVector, rows: LocalRows, block: Block
) -> tuple[SharedVector, tuple[Array, Array]]:
    """Add a block's gradient of the loss to `totals` or, given a step, its Fisher matrix times the step.

    Also return, for each item, its local gradient followed by its frames' losses, and its expected
    photons or, given a step, their change in standard deviations of the noise.
    """
    sums, per_item = _on_devices(_gradient, common, rows, block)
    return jax.tree.map(jnp.add, totals, sums), per_item


def _frame_gram_matrices(
    common: CommonInputs, constants: PyTree[Array], frame: tuple[PyTree[Array], Array, Array]
) -> Float[Array, "region column column"]:
    """Return the Gram matrix of a frame's whitened derivatives by the setup's and the frame's inputs.

    The whitened residual is the last column, so the last row is the gradient. A model may define subsets
    of the data, to compare their fits. One is a `subregion` of each frame, which gets a second matrix.
    """
    model, batch_size = common.packed.model, common.packed.derivatives_at_once
    prepared, jacobian, (inputs, *data) = common.prepared, common.jacobian, frame
    expected, linear_map = jax.linearize(lambda p: model.render(p, inputs, constants), prepared)
    axes = jax.tree.map(_derivative_axis, prepared)
    if batch_size is None:
        rows = [jax.vmap(linear_map, (axes,))(jacobian)]
    else:
        leading = jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, axis, 0), jacobian, axes)
        rows = [jax.lax.map(linear_map, leading, batch_size=batch_size)]
    vector, unravel = ravel_pytree(inputs)
    by_inputs = jax.jacfwd(lambda v: model.render(prepared, unravel(v), constants))(vector)
    rows.append(jnp.moveaxis(by_inputs, -1, 0))
    _, derivative, weight = poisson_terms(expected, *data)  # The weight is 1 / variance.
    residual = jnp.where(weight > 0, derivative / weight, 0)
    regions = [jnp.concatenate([*rows, residual[None]]) * jnp.sqrt(weight)]
    if model.subset_count:
        regions.append(model.subregion(regions[0], constants))
    flat = (region.reshape(len(region), -1) for region in regions)
    return jnp.stack([contract("pv,qv->pq", rows, rows) for rows in flat])


def _chain_rule(
    packed: PackedModel, shared: Array, local: Array, constants: PyTree[Array], grams: Array
) -> Float[Array, "subset column column"]:
    """Sum an item's Gram matrices over its frames, with (shared, local, residual) as the new columns."""
    count, vector = len(shared), jnp.concatenate([shared, local, jnp.zeros(1)])

    def inputs(vector: Array) -> tuple[Array, Array]:
        tree = packed.frame_inputs(vector[:count], vector[count:-1], constants)
        leaves = [*jax.tree.leaves(tree), jnp.full(len(grams), vector[-1])]
        columns = [leaf.reshape(len(leaf), leaf[0].size) for leaf in leaves]
        return packed.setup_inputs(vector[:count], constants), jnp.concatenate(columns, axis=1)

    to_setup, to_frames = jax.jacfwd(inputs)(vector)
    by_subset = grams[None, :, 0]
    if packed.model.subset_count:  # All subsets but the subregion are weightings of whole frames.
        weighted = packed.model.frame_subsets(constants)[:, :, None, None] * by_subset
        by_subset = jnp.concatenate([by_subset, weighted, grams[None, :, 1]])
    n = len(to_setup)  # Below, s is a subset, f a frame, i and j old columns, and p and q new ones.
    right = contract("sfij,fjq->sfiq", by_subset[..., n:], to_frames)
    mixed = contract("ip,siq->spq", to_setup, right[:, :, :n].sum(axis=1))
    among_setup = contract("ip,sij,jq->spq", to_setup, by_subset[:, :, :n, :n].sum(1), to_setup)
    among_frames = contract("fip,sfiq->spq", to_frames, right[:, :, n:])
    return among_setup + mixed + mixed.swapaxes(1, 2) + among_frames


def _information(common: CommonInputs, rows: Array, block: Block) -> tuple[Array, Array]:
    packed, shared, local, weights = common.packed, common.shared, rows[:, :-1], rows[:, -1]
    model, constants, count = packed.model, block.constants, len(shared)
    if model.setup_per_item:
        inputs = packed.setup_inputs(shared, jax.tree.map(lambda leaf: leaf[0], constants))
        prepared, residuals, _ = setup(model, inputs)
        jacobian = setup_jacobian(model, inputs, residuals)
        common = common._replace(prepared=prepared, jacobian=jacobian)
    of_item = jax.vmap(functools.partial(_frame_gram_matrices, common), (None, 0))
    of_chunk = jax.jit(functools.partial(jax.vmap(of_item), constants))
    inputs = jax.vmap(packed.frame_inputs, (None, 0, 0))(shared, local, constants)

    def unless_masked(chunk: tuple[PyTree[Array], Array, Array]) -> Array:
        (_, photons, _), zeros = chunk, jnp.zeros_like(of_chunk.eval_shape(chunk))
        return jax.lax.cond(jnp.isnan(photons).all(), lambda _: zeros, of_chunk, chunk)

    # Chunks of frames reuse a small buffer. One for all frames takes longer to allocate than to fill.
    size = math.gcd(block.shifted_photons.shape[1], _MAX_FRAMES_PER_CHUNK)
    chunks = jax.tree.map(
        lambda a: a.reshape(len(a), a.shape[1] // size, size, *a.shape[2:]).swapaxes(0, 1),
        (inputs, block.shifted_photons, block.read_variance),
    )
    grams = jax.lax.map(unless_masked, chunks).swapaxes(0, 1)
    grams = grams.reshape(len(local), -1, *grams.shape[3:])
    whole = jax.vmap(functools.partial(_chain_rule, packed, shared))(local, constants, grams)
    return contract("i,ispq->spq", weights, whole[..., :count, :count]), whole[:, :, count:]


@_program
def block_information(
    common: CommonInputs, total: Float[Array, "subset shared shared"], rows: Array, block: Block
) -> tuple[Array, Array]:
    """Add a block's Fisher information to `total`, for all data and then for each subset of the data.
    `rows` holds each item's local parameters, and then its weight in the total. Also return each item's
    Gram matrices of (local, residual) with (shared, local, residual)."""
    among_shared, per_item = _on_devices(_information, common, rows, block)
    return total + among_shared, per_item
