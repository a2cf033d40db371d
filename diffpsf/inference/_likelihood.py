"""The Poisson likelihood of all items, with its gradient and its Fisher information.

The data are items, such as beads, each a series of frames. A parameter vector `x` holds the parameters
that all items share, and then each item's local ones. The model's costly `setup`, such as computing a
PSF, takes the first `setup_size` of them, and runs once for all items; its result is called `prepared`.

Items are grouped into blocks of one shape, which are padded with dummy items and frames. Each method
uploads `x`, queues one compiled program for each block, and fetches all results at once, so the number
of transfers between host and device does not depend on the number of items.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._progress import no_progress
from .._types import Progress
from ..numerics._sharding import put_on_devices
from . import _kernels as kernels
from ._fisher import FisherBlocks, Vector
from ._observations import Observations
from ._parameters import Parameters
from ._stages import StagedModel

_MAX_CACHED_PIXELS = 2**25  # Larger predictions are rendered again when they are asked for.
# Beyond either limit, the solver uses gradients alone, and the Fisher matrix is built column by column.
_MAX_JACOBIAN_COLUMNS = 300
_MAX_JACOBIAN_NUMBERS = 2**28

# The inputs of `setup`, its result, what autodiff saves of it (residuals), and zeros like its result.
_Setup = tuple[Array | None, PyTree[Array], list[Array], PyTree[Array]]
# A `SharedVector` is a pair: the gradient by `prepared`, and the gradient by the shared parameters.
_BlockResult = tuple[kernels.SharedVector, Array, Array]
_LossesAndGradient = tuple[Float[np.ndarray, " item"], Vector]

_unstack, _concatenate = jax.jit(jnp.unstack), jax.jit(jnp.concatenate)


class Linearization(NamedTuple):
    """The Fisher information of a fit at one point.

    Attributes:
        x: The shared parameters, followed by each item's local ones.
        information: The blocks of the Fisher matrix.
        is_exact: False if the matrix is an approximation, which is only good for guiding the steps.
        item_gradients: The gradient of each item's loss by the shared and by its local parameters.
        subsets: The information and the gradient of all data, and then of each subset of the data that
            the model defines, so that the fits to the subsets can be compared.
        jacobian: The Jacobian of the model's setup, which stays on the device.
    """

    x: Vector
    information: FisherBlocks
    is_exact: bool
    item_gradients: Float[np.ndarray, "item shared_and_local"] | None = None
    subsets: tuple[tuple[FisherBlocks, Vector], ...] = ()
    jacobian: PyTree[Array] = None


class Likelihood:
    """A model with its data. The loss is half the Poisson deviance.

    Args:
        derivatives_at_once: How many derivatives of a frame fit in memory together; all by default.
        representatives: For each item, the index of a similar item whose Fisher information replaces
            its own in an approximate linearisation. By default each item represents itself.
    """

    def __init__(
        self,
        model: StagedModel,
        data: Observations,
        parameters: Parameters,
        derivatives_at_once: int | None = None,
        representatives: Int[np.ndarray, " item"] | None = None,
    ) -> None:
        self.representatives = representatives
        self.data, self.parameters, self._model = data, parameters, put_on_devices(model, data.mesh)
        layouts = parameters.shared_layout, parameters.local_layout
        # A `PackedModel` takes parameters as vectors, which the layouts unpack into the model's pytrees.
        self._packed = kernels.PackedModel(self._model, *layouts, derivatives_at_once, data.mesh)
        # These cache the last inputs with their setup, and the last `x` with its results and images.
        self._latest_setup: tuple[np.ndarray, _Setup] | None = None
        self._latest: tuple[Vector, _LossesAndGradient, list[Array]] | None = None
        entries = model.setup_size * math.prod(data.frame_shape)
        # A large model is fitted without its Jacobian, which has this many `columns` for each item.
        self.is_large = model.setup_size > _MAX_JACOBIAN_COLUMNS or entries > _MAX_JACOBIAN_NUMBERS
        self.columns = model.setup_size + parameters.local_layout.size

    def _put(self, values: np.ndarray) -> Array:
        return put_on_devices(values, self.data.mesh)

    def _put_blocks(self, local: Float[np.ndarray, "item column"]) -> tuple[Array, ...]:
        """Upload an array with a row for each item, and split it into the blocks of the data."""
        rows = local[self.data.indices]  # Each row of `indices` lists the items of one block.
        return (self._put(rows[0]),) if len(rows) == 1 else _unstack(self._put(rows))

    def _setup(self, x: Vector) -> _Setup:
        """Return the setup's inputs and the results of `kernels.setup`, if all items share them."""
        if self._model.setup_per_item:
            return None, None, [], None
        inputs = x[: self._model.setup_size]
        if self._latest_setup is None or not np.array_equal(self._latest_setup[0], inputs):
            on_device = self._put(inputs)
            self._latest_setup = inputs.copy(), (on_device, *kernels.setup(self._model, on_device))
        return self._latest_setup[1]

    def start_compiling(self, x: Vector) -> None:
        """Trace all programs now, so that each compiles in the background while the next is traced."""
        # A program's `prepare` starts its compilation, and returns only the shapes of its results.
        if self.data.mesh is not None or self._model.setup_per_item:
            return
        (shared, local), model, block = self.parameters.split(x), self._model, self.data.blocks[0]
        shared, inputs = self._put(shared), self._put(shared[: model.setup_size])
        # The added column stands for each item's weight in the summed Fisher information.
        rows = self._put(np.pad(local[self.data.indices[0]], ((0, 0), (0, 1))))
        prepared, residuals, _ = kernels.setup.prepare(model, inputs)
        common = kernels.CommonInputs(self._packed, prepared, shared)
        local_rows = self._put(local[self.data.indices[0]]), None  # None stands for no step.
        kernels.block_gradient.prepare(common, (prepared, shared), local_rows, block)
        kernels.setup_vjp.prepare(model, inputs, residuals, prepared)
        if not self.is_large:
            jacobian = kernels.setup_jacobian.prepare(model, inputs, residuals)
            common = common._replace(jacobian=jacobian)
            kernels.block_information.prepare(common, self._zero_information(), rows, block)

    def _gradient_pass(self, x: Vector, step: Vector | None) -> Iterator[_BlockResult]:
        """For each block, yield the `SharedVector` summed so far, a table, and the expected photons.

        Each item's row of the table holds its local gradient, and then the loss of each of its frames.
        Given a step, the images are the photons' change instead, in standard deviations of the noise.
        """
        shared, local = self.parameters.split(x)
        inputs, prepared, residuals, zeros = self._setup(x)
        steps, local_steps = None, itertools.repeat(None)
        if step is not None:
            shared_step, local_step = self.parameters.split(step)
            change, local_steps = None, self._put_blocks(local_step)
            if inputs is not None:
                setup_step = self._put(shared_step[: len(inputs)])
                change = kernels.setup_jvp(self._model, inputs, residuals, setup_step)
            steps = change, self._put(shared_step)
        common = kernels.CommonInputs(self._packed, prepared, self._put(shared), steps)
        totals, program = (zeros, self._put(0 * shared)), None
        local_rows = self._put_blocks(local)
        for *rows, block in zip(local_rows, local_steps, self.data.blocks, strict=False):
            arguments = common, totals, tuple(rows), block
            program = program or kernels.block_gradient.compiled_for(*arguments)
            totals, per_item = program(*arguments)
            yield totals, *per_item

    def _gradient(self, x: Vector, step: Vector | None) -> tuple[_LossesAndGradient, list[Array]]:
        """Return the losses, the gradient (or the Fisher matrix times `step`), and any images."""
        totals, tables, images = (None, None), [], []
        is_small = self.data.padded_pixels < _MAX_CACHED_PIXELS
        for totals, table, expected in self._gradient_pass(x, step):  # noqa: B007
            tables.append(table)
            images += [expected] * is_small
        inputs, _, residuals, _ = self._setup(x)
        (by_prepared, by_shared), by_setup = totals, np.zeros(0)
        if inputs is not None:
            by_setup = kernels.setup_vjp(self._model, inputs, residuals, by_prepared)
        by_setup, by_shared, table = jax.device_get((by_setup, by_shared, _join_blocks(tables)))
        size, table = self.parameters.local_layout.size, table[: self.data.items].astype(float)
        gradient = np.append(by_shared, table[:, :size])
        gradient[: len(by_setup)] += by_setup
        return (table[:, size:].sum(axis=1), gradient), images

    def __call__(self, x: Vector) -> _LossesAndGradient:
        """Return each item's loss, and the gradient of their sum."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x.copy(), *self._gradient(x, None)
        return self._latest[1]

    def expected(self, x: Vector) -> Iterator[np.ndarray]:
        """Yield the expected photons of each block's items, as (item, frame, ...)."""
        if self.data.padded_pixels < _MAX_CACHED_PIXELS:
            self(x)
            images = self._latest[2] if self._latest else []
        else:
            images = (expected for *_, expected in self._gradient_pass(x, None))
        for image, is_real in zip(images, self.data.is_real, strict=True):
            yield jax.device_get(image)[: is_real.sum(), : self.data.frames]  # without the padding

    def _zero_information(self) -> Float[Array, "subset shared shared"]:
        count = self.parameters.shared_layout.size
        return self._put(np.zeros((1 + self._model.subset_count, count, count)))

    def linearize(
        self, x: Vector, exact: bool, report: Progress = no_progress, jacobian: PyTree[Array] = None
    ) -> Linearization:
        """Return the Fisher information. Unless `exact`, it may be a cheaper approximation.
        `jacobian` may be reused from an earlier linearisation whose setup had the same inputs."""
        if self.is_large:
            return self._linearize_by_columns(x, exact, report)
        data, (shared, local) = self.data, self.parameters.split(x)
        representatives = None if exact else self.representatives
        is_exact = representatives is None
        sources = np.arange(data.items) if representatives is None else representatives
        weights = np.bincount(sources, minlength=data.items)
        inputs, prepared, residuals, _ = self._setup(x)
        if jacobian is None and inputs is not None:
            jacobian = kernels.setup_jacobian(self._model, inputs, residuals)
        common = kernels.CommonInputs(self._packed, prepared, self._put(shared), jacobian=jacobian)
        total = self._zero_information()
        used = np.flatnonzero(weights[data.indices].any(axis=1))
        rows, tables, program = self._put_blocks(np.column_stack([local, weights])), [], None
        for i in used:
            arguments = common, total, rows[i], data.blocks[i]
            program = program or kernels.block_information.compiled_for(*arguments)
            total, table = program(*arguments)
            tables.append(table)
        total, table = (a.astype(float) for a in jax.device_get((total, _join_blocks(tables))))
        table, count = table[np.searchsorted(data.indices[used].ravel(), sources)], len(shared)
        # An item's table has a row for each local parameter, and its gradient as the last row. Its
        # columns are the `count` shared parameters, the local ones, and the residual of the pixels.
        subsets: list[tuple[FisherBlocks, Vector]] = []
        for among_shared, part in zip(total, table.swapaxes(0, 1), strict=True):
            fisher = FisherBlocks(among_shared, part[:, :-1, :count], part[:, :-1, count:-1])
            gradient = np.append(part[:, -1, :count].sum(axis=0), part[:, -1, count:-1])
            subsets.append((fisher, gradient))
        (information, _), item_gradients = subsets[0], table[:, 0, -1, :-1]
        return Linearization(x, information, is_exact, item_gradients, tuple(subsets), jacobian)

    def _linearize_by_columns(self, x: Vector, exact: bool, report: Progress) -> Linearization:
        """Build the Fisher matrix from its products with steps, without the setup's Jacobian.

        Unless `exact`, one step of random signs estimates the mean diagonal of each large shared leaf.
        """
        (items, size), count = self.parameters.split(x)[1].shape, self.parameters.shared_layout.size
        # Items do not interact, so one step changes the same local parameter in all of them.
        steps = np.eye(count + size)
        if not exact:
            rng = np.random.default_rng(0)
            leaves = (a.ravel() for a in self.parameters.leaf_indices.values() if a.size)
            parts = (np.array_split(leaf, leaf.size if leaf.size <= 4 else 1) for leaf in leaves)
            groups = [group for part in parts for group in part if group[0] < count]
            random_steps = [rng.choice([-1.0, 1.0], len(group)) @ steps[group] for group in groups]
            steps = np.vstack([*random_steps, steps[count:]])

        def each_step() -> Iterator[Vector]:
            for done, step in enumerate(steps):
                report(f"Computing the Fisher information, {done} of {len(steps)} columns", 0.9)
                yield np.append(step[:count], np.tile(step[count:], items))

        shared, local = steps[: len(steps) - size, :count], slice(len(steps) - size, None)
        if len(steps) * self.data.padded_pixels < _MAX_JACOBIAN_NUMBERS // 2:
            # The derivatives of small data fit in memory, which spares each product's backward pass.
            pixels = self.data.padded_pixels // self.data.indices.size
            derivatives = np.empty((items, len(steps), pixels), jnp.result_type(float))
            for i, step in enumerate(each_step()):
                changes = _join_blocks([change for *_, change in self._gradient_pass(x, step)])
                derivatives[:, i] = jax.device_get(changes)[:items].reshape(items, -1)
            among_shared = sum((d @ d.T).astype(float) for d in derivatives[:, : len(shared)])
            by_item = (derivatives[:, local] @ derivatives.swapaxes(1, 2)).astype(float)
        else:
            products = [self.parameters.split(self._gradient(x, s)[0][1]) for s in each_step()]
            among_shared = np.array([column for column, _ in products[: len(shared)]]) @ shared.T
            by_item = np.stack([column for _, column in products], axis=-1)
        among_shared = (among_shared + np.transpose(among_shared)) / 2
        cross = by_item[..., : len(shared)]
        if not exact:
            means = np.diag(among_shared) / np.abs(shared).sum(axis=1)
            among_shared, cross = np.diag(means @ np.abs(shared)), np.zeros((items, size, count))
        return Linearization(x, FisherBlocks(among_shared, cross, by_item[..., local]), exact)


def _join_blocks(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else _concatenate(blocks)
