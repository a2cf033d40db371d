"""The compiled programs of the Poisson likelihood: the model's setup, and one block of items.

A block program takes and returns running totals, so that a pass over all blocks needs no transfer
between them, and another number of items needs no other program.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..numerics._arrays import contract
from ..numerics._programs import Program
from ._deviance import half_poisson_deviance
from ._observations import Block
from ._parameters import Layout
from ._stages import StagedModel

_FRAMES_AT_ONCE = 8
_program = functools.partial(Program, brief=True)


@final
class PackedModel(eqx.Module):
    """A model together with the layouts that let it take its parameters as vectors."""

    model: StagedModel
    shared_layout: Layout = eqx.field(static=True)
    local_layout: Layout = eqx.field(static=True)
    derivatives_at_once: int | None = eqx.field(static=True)
    """How many derivatives of a frame fit in memory together, or None if all do."""
    mesh: Mesh | None = eqx.field(static=True)

    def frame_inputs(self, shared: Array, local: Array, constants: PyTree) -> PyTree:
        trees = self.shared_layout.unpack(shared), self.local_layout.unpack(local)
        return self.model.frame_inputs(*trees, constants)

    def setup_inputs(self, shared: Array, constants: PyTree) -> Array:
        if self.model.setup_per_item:
            return self.model.setup_inputs(self.shared_layout.unpack(shared), constants)
        return shared[: self.model.setup_size]


@jax.jit
def _linearized(model: StagedModel, inputs: Array) -> tuple[PyTree, Callable]:
    return jax.linearize(model.setup, inputs)


def _derivative(model: StagedModel, inputs: Array, residuals: list[Array]) -> Callable:
    """The setup's linear map, rebuilt from its arrays. JAX caches the trace that this needs."""
    return jax.tree.structure(_linearized.eval_shape(model, inputs)[1]).unflatten(residuals)


@_program
def setup(model: StagedModel, inputs: Array) -> tuple[PyTree, list[Array], PyTree]:
    """The setup's result, the residuals that its derivatives need, and zeros to sum a gradient in."""
    prepared, derivative = _linearized(model, inputs)
    return prepared, jax.tree.leaves(derivative), jax.tree.map(jnp.zeros_like, prepared)


@_program
def setup_jvp(model: StagedModel, inputs: Array, residuals: list[Array], step: Array) -> PyTree:
    return _derivative(model, inputs, residuals)(step)


@_program
def setup_vjp(
    model: StagedModel, inputs: Array, residuals: list[Array], by_result: PyTree
) -> Array:
    return jax.linear_transpose(_derivative(model, inputs, residuals), inputs)(by_result)[0]


def _derivative_axis(leaf: Array | jax.ShapeDtypeStruct) -> int:
    """Second, since a render tends to contract the first axis, which then needs no transposition."""
    return min(leaf.ndim, 1)


@_program
def setup_jacobian(model: StagedModel, inputs: Array, residuals: list[Array]) -> PyTree:
    """The derivative by each input. They are taken one at a time, so that each stays in cache."""
    derivative, steps = _derivative(model, inputs, residuals), jnp.eye(len(inputs))

    def blank(leaf: jax.ShapeDtypeStruct) -> Array:
        axis = _derivative_axis(leaf)
        return jnp.zeros((*leaf.shape[:axis], len(inputs), *leaf.shape[axis:]), leaf.dtype)

    def fill(i: Array, jacobian: PyTree) -> PyTree:
        def insert(whole: Array, leaf: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, leaf, i, _derivative_axis(leaf))

        return jax.tree.map(insert, jacobian, derivative(steps[i]))

    jacobian = jax.tree.map(blank, _linearized.eval_shape(model, inputs)[0])
    return jax.lax.fori_loop(0, len(inputs), fill, jacobian) if len(inputs) else jacobian


class _Poisson(NamedTuple):
    """For each pixel: half the deviance, its derivative by the mean, and the Fisher information."""

    loss: Array
    slope: Array
    weight: Array


def _poisson(expected: Array, shifted_photons: Array, read_variance: Array) -> _Poisson:
    """Unlike the log likelihood, the deviance is small enough for float32 to resolve its changes."""
    usable, variance = ~jnp.isnan(shifted_photons), read_variance.astype(expected.dtype)
    dark = jnp.minimum(variance, 0.1)
    y = jnp.where(shifted_photons > dark / 100, shifted_photons, dark / 100)
    mean = expected + variance
    # Below a floor the loss continues as a straight line, which pulls a negative model back up.
    safe = jnp.maximum(mean, dark / 5)
    slope = 1 - y / safe
    slope = jnp.where(mean < safe, jnp.minimum(slope, 0), slope)
    loss = half_poisson_deviance(y, safe) + (mean - safe) * slope
    return _Poisson(*(jnp.where(usable, a, 0) for a in (loss, slope, 1 / jnp.maximum(mean, dark))))


def _on_devices(
    function: Callable, mesh: Mesh | None, common: tuple, rows: PyTree, block: Block
) -> tuple:
    """`function(common, rows, block)`, which gives sums over the items and results for each item."""
    if mesh is None:
        return function(common, rows, block)
    (axis,) = mesh.axis_names

    def share(*arguments: PyTree) -> tuple:
        sums, per_item = function(*arguments)
        return jax.lax.psum(sums, axis), jax.lax.all_gather(per_item, axis, tiled=True)

    specs = PartitionSpec(), PartitionSpec(axis), PartitionSpec(axis)
    mapped = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    return mapped(common, rows, block)


def _gradient(common: tuple, rows: tuple, block: Block) -> tuple:
    (packed, prepared, shared, step), (local, local_step) = common, rows
    model, constants = packed.model, block.constants

    def render(prepared: PyTree, shared: Array, local: Array) -> Array:
        if model.setup_per_item:
            prepared = model.setup(
                packed.setup_inputs(shared, jax.tree.map(lambda a: a[0], constants))
            )
        inputs = jax.vmap(packed.frame_inputs, (None, 0, 0))(shared, local, constants)
        return jax.vmap(jax.vmap(model.render, (None, 0, None)), (None, 0, 0))(
            prepared, inputs, constants
        )

    expected, back = jax.vjp(render, prepared, shared, local)
    loss, slope, weight = _poisson(expected, *block[:2])
    if step is not None:
        change = jax.jvp(render, (prepared, shared, local), (*step, local_step))[1]
        slope, expected = weight * change, jnp.sqrt(weight) * change
    by_prepared, by_shared, by_local = back(slope.astype(expected.dtype))
    losses = loss.reshape(*loss.shape[:2], -1).sum(axis=-1)
    return (by_prepared, by_shared), (jnp.concatenate([by_local, losses], axis=1), expected)


@_program
def block_gradient(common: tuple, totals: tuple, rows: tuple, block: Block) -> tuple:
    """Add a block's gradient of the loss to the totals, which are by `prepared` and by `shared`.

    `common` is (packed model, prepared, shared, step), and `rows` is (local, local step). Given a step
    as (change of prepared, change of shared), it is the Fisher information times that step instead.
    Also returns each item's local gradient followed by its frames' losses, and its expected photons
    or, given a step, their change in standard deviations of the noise.
    """
    sums, per_item = _on_devices(_gradient, common[0].mesh, common, rows, block)
    return jax.tree.map(jnp.add, totals, sums), per_item


def _frame_products(
    packed: PackedModel, prepared: PyTree, jacobian: PyTree, constants: PyTree, frame: tuple
) -> Array:
    """The products among a frame's whitened derivatives, by the setup's inputs and by its own.

    The whitened residual comes last among them, so its row is the gradient.
    """
    model, (inputs, *data) = packed.model, frame
    expected, derivative = jax.linearize(lambda p: model.render(p, inputs, constants), prepared)
    axes = jax.tree.map(_derivative_axis, prepared)
    if packed.derivatives_at_once is None:
        rows = [jax.vmap(derivative, (axes,))(jacobian)]
    else:
        leading = jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, axis, 0), jacobian, axes)
        rows = [jax.lax.map(derivative, leading, batch_size=packed.derivatives_at_once)]
    vector, as_inputs = ravel_pytree(inputs)
    own = jax.jacfwd(lambda vector: model.render(prepared, as_inputs(vector), constants))(vector)
    rows.append(jnp.moveaxis(own, -1, 0))
    _, slope, weight = _poisson(expected, *data)
    residual = jnp.where(weight > 0, slope / weight, 0)
    regions = [jnp.concatenate([*rows, residual[None]]) * jnp.sqrt(weight)]
    if model.subset_count:
        regions.append(model.subregion(regions[0], constants))
    flat = (region.reshape(len(region), -1) for region in regions)
    return jnp.stack([contract("pv,qv->pq", rows, rows) for rows in flat])


def _chain_rule(
    packed: PackedModel, shared: Array, local: Array, constants: PyTree, products: Array
) -> Array:
    """From one item's `_frame_products` to those among (shared, local, residual), for each subset."""
    count, vector = len(shared), jnp.concatenate([shared, local, jnp.zeros(1)])

    def inputs(vector: Array) -> tuple[Array, Array]:
        tree = packed.frame_inputs(vector[:count], vector[count:-1], constants)
        leaves = [*jax.tree.leaves(tree), jnp.full(len(products), vector[-1])]
        own = [leaf.reshape(len(leaf), leaf[0].size) for leaf in leaves]
        return packed.setup_inputs(vector[:count], constants), jnp.concatenate(own, axis=1)

    to_setup, to_frames = jax.jacfwd(inputs)(vector)
    by_subset = products[None, :, 0]
    if packed.model.subset_count:
        weighted = packed.model.frame_subsets(constants)[:, :, None, None] * by_subset
        by_subset = jnp.concatenate([by_subset, weighted, products[None, :, 1]])
    n = len(to_setup)
    right = contract("sfij,fjq->sfiq", by_subset[..., n:], to_frames)
    mixed = contract("ip,siq->spq", to_setup, right[:, :, :n].sum(axis=1))
    among_setup = contract("ip,sij,jq->spq", to_setup, by_subset[:, :, :n, :n].sum(1), to_setup)
    among_frames = contract("fip,sfiq->spq", to_frames, right[:, :, n:])
    return among_setup + mixed + mixed.swapaxes(1, 2) + among_frames


def _information(common: tuple, rows: Array, block: Block) -> tuple:
    (packed, prepared, jacobian, shared), local, weights = common, rows[:, :-1], rows[:, -1]
    model, constants, count = packed.model, block.constants, len(shared)
    if model.setup_per_item:
        inputs = packed.setup_inputs(shared, jax.tree.map(lambda leaf: leaf[0], constants))
        prepared, residuals, _ = setup(model, inputs)
        jacobian = setup_jacobian(model, inputs, residuals)
    frames = jax.vmap(functools.partial(_frame_products, packed, prepared, jacobian), (None, 0))
    inputs = jax.vmap(packed.frame_inputs, (None, 0, 0))(shared, local, constants)
    size = math.gcd(block.shifted_photons.shape[1], _FRAMES_AT_ONCE)
    step = jax.jit(functools.partial(jax.vmap(frames), constants))

    def if_used(chunk: tuple) -> Array:
        nothing = jnp.zeros_like(step.eval_shape(chunk))
        return jax.lax.cond(jnp.isnan(chunk[1]).all(), lambda _: nothing, step, chunk)

    # A few frames at a time, since fresh memory for the derivatives of all takes longer than filling it.
    chunks = jax.tree.map(
        lambda a: a.reshape(len(a), a.shape[1] // size, size, *a.shape[2:]).swapaxes(0, 1),
        (inputs, *block[:2]),
    )
    products = jax.lax.map(if_used, chunks).swapaxes(0, 1)
    products = products.reshape(len(local), -1, *products.shape[3:])
    whole = jax.vmap(functools.partial(_chain_rule, packed, shared))(local, constants, products)
    return contract("i,ispq->spq", weights, whole[..., :count, :count]), whole[:, :, count:]


@_program
def block_information(common: tuple, total: Array, rows: Array, block: Block) -> tuple:
    """Add a block's Fisher information among the shared parameters to the total, for each subset.

    `common` is (packed model, prepared, its Jacobian, shared). `rows` holds each item's local
    parameters, and then its weight in the total. Also returns each item's products of (local,
    residual) with (shared, local, residual).
    """
    among_shared, per_item = _on_devices(_information, common[0].mesh, common, rows, block)
    return total + among_shared, per_item
