"""Checking the arguments of `fit_model`, and choosing how many items to process at once.

An item is one image, such as a bead's. `shared` parameters are common to all items, and `local` ones and
the fixed `constants` are each item's own. A "layout" unpacks a flat vector into the user's pytree.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from ..imaging._camera import Camera
from ..numerics._blocks import batch_bytes
from ._fisher import Vector
from ._likelihood import Likelihood
from ._observations import Measurement, Observations
from ._parameters import Parameters
from ._stages import FunctionModel, Prepare, Render

_MIN_VARIANCE = 0.01  # In photons². Added to data and model, it keeps the loss finite in the dark.
_MAX_DERIVATIVE_BYTES = 2**28
_MAX_SHARED_PARAMETERS = 10_000


def as_measurement(
    data: ArrayLike | None, camera: Camera | None, mask: ArrayLike | None
) -> Measurement:
    """Convert counts to photons, and flag the pixels that are neither masked nor saturated."""
    counts = np.asarray(data)
    if counts.dtype.kind not in "fiu" or not counts.ndim or not counts.size:
        raise ValueError(
            f"data is {counts.dtype} of shape {counts.shape}, but must hold real numbers with the "
            "items along the first axis. For a single item, give data[None]."
        )
    try:
        usable = np.broadcast_to(np.asarray(True if mask is None else mask, bool), counts.shape)
    except ValueError:
        problem = f"mask has shape {np.asarray(mask).shape}"
        raise ValueError(f"{problem}, but must broadcast to the data's {counts.shape}.") from None
    photons, variance = counts.astype(jnp.result_type(float)), _MIN_VARIANCE
    if camera is not None:
        camera = camera.cropped(counts.shape[-2:]) if isinstance(camera, Camera) else Camera()
        if camera.offset is None or camera.photons_per_count is None:
            raise ValueError(
                "fit_model does not estimate the camera. Give dp.Camera(offset, photons_per_count), "
                "such as the `camera` of a bead fit's result."
            )
        photons = (photons - camera.offset) * camera.photons_per_count
        variance += np.square(0.0 if camera.read_noise is None else camera.read_noise)
        usable = usable if camera.saturation is None else usable & ~(counts >= camera.saturation)
    _refuse(usable & ~np.isfinite(counts), "data is NaN or infinite", "Exclude those with `mask=`.")
    if camera is None or camera.read_noise is None:
        remedy = "Give raw counts with `camera=dp.Camera(offset, photons_per_count, read_noise)`."
        _refuse(usable & _is_negative(photons, usable), "data has negative photons", remedy)
    if not usable.any():
        raise ValueError("The mask leaves no data. It is True for the pixels to use.")
    return Measurement(photons, np.broadcast_to(variance, counts.shape), usable)


def _is_negative(photons: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
    """Flag values that are further below zero than the rounding of the usable values can explain."""
    return photons < -1e-5 * float(np.max(photons, initial=0, where=usable))


def _refuse(is_bad: np.ndarray, cause: str, remedy: str) -> None:
    items = np.flatnonzero(is_bad.any(axis=tuple(range(1, is_bad.ndim))))
    if len(items):
        others = f" and {len(items) - 1} more" if len(items) > 1 else ""
        raise ValueError(f"{cause} for item {items[0]}{others}. {remedy}")


def function_likelihood(
    render: Render,
    prepare: Prepare | None,
    data: Measurement,
    parameters: Parameters,
    constants: PyTree,
    mesh: Mesh | None,
) -> Likelihood:
    """Return the likelihood of a user's function, in blocks of items whose derivatives fit in memory."""
    items, *shape = data.photons.shape
    constants = jax.tree.map(np.asarray, constants)
    for path, leaf in jax.tree.leaves_with_path(constants):
        if leaf.shape[:1] != (items,):
            raise ValueError(
                f"constants{jax.tree_util.keystr(path)} has shape {leaf.shape}, but data has {items} "
                "items. Give an array with one entry for each item along its first axis."
            )
    if (count := parameters.shared_layout.size) > _MAX_SHARED_PARAMETERS:
        raise ValueError(
            f"shared has {count:,} numbers, but their covariance limits them to "
            f"{_MAX_SHARED_PARAMETERS:,}. Keep what is not fitted inside render, or use Optax directly."
        )
    model = FunctionModel(render, prepare, parameters.shared_layout)
    shared, local = parameters.split(parameters.start)
    prepared = jax.eval_shape(model.setup, shared)  # `setup` runs `prepare`, once for all items.

    def linearized(prepared: PyTree, local: Array, constants: PyTree) -> tuple[Array, PyTree]:
        def render_item(prepared: PyTree, local: Array) -> Array:
            return model.render(prepared, (parameters.local_layout.unpack(local),), constants)

        return jax.linearize(render_item, prepared, local)

    first = jax.tree.map(lambda leaf: leaf[0], constants)
    image, derivative = jax.eval_shape(linearized, prepared, local[0], first)
    if list(image.shape) != shape or not jnp.issubdtype(image.dtype, jnp.floating):
        raise ValueError(
            f"render returns {image.dtype} of shape {image.shape}, but each item of data has shape "
            f"{tuple(shape)}. It must return one item's expected photons, as real numbers. The first "
            "axis of data counts the items, so give a single one as data[None]."
        )

    def nbytes(tree: PyTree[jax.ShapeDtypeStruct]) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    # The residuals that a linearisation stores are a fair measure of the memory for one derivative.
    derivative_bytes = max(nbytes(derivative) - nbytes(prepared), 0) + nbytes(image)
    items_in_memory = batch_bytes() / (derivative_bytes * (len(shared) + local.shape[1]))
    items_per_device = -(-items // (1 if mesh is None else mesh.size))
    block_size = 2 ** int(math.log2(max(min(items_in_memory, 2 * items_per_device - 1), 1)))
    max_derivatives = max(_MAX_DERIVATIVE_BYTES // derivative_bytes, 1)
    derivatives_at_once = max_derivatives if max_derivatives < len(shared) else None

    def read(indices: np.ndarray) -> Measurement:
        return Measurement(*(array[indices, None] for array in data))  # Add an axis of one frame.

    observations = Observations(read, items, constants, block_size, mesh)
    return Likelihood(model, observations, parameters, derivatives_at_once)


def check_start(likelihood: Likelihood, x: Vector, usable: np.ndarray) -> None:
    """Raise if the model cannot be a mean number of photons at the starting parameters `x`."""
    expected = np.concatenate(list(likelihood.expected(x)))[:, 0]
    remedy = "Check its starting values and constants"
    _refuse(~np.isfinite(expected), "render is NaN or infinite at the start", f"{remedy}.")
    cause = "render gives a negative expected count at the start"
    remedy += ", such as the background; the model must give photons, which are never negative."
    _refuse(usable & _is_negative(expected), cause, remedy)
    _, gradient = likelihood(x)
    is_bad = ~np.isfinite(gradient)
    if names := likelihood.parameters.names(is_bad):
        cause = f"The derivative of render by {names[0]} is NaN or infinite at the start"
        remedy = "A square root, norm or angle has no derivative at 0, so start away from 0."
        _, is_bad_local = likelihood.parameters.split(is_bad)
        _refuse(is_bad_local, cause, remedy)
        raise ValueError(f"{cause}. {remedy}")
