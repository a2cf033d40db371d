"""Checking the data and the functions that `fit_model` is given, and choosing the size of a block."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from ..imaging._camera import Camera
from ..numerics._blocks import batch_bytes
from ._likelihood import Likelihood
from ._observations import Measurement, Observations
from ._parameters import Parameters
from ._stages import FunctionModel

_LEAST_VARIANCE = 0.01
"""In photons². Added to data and model alike, it keeps the likelihood finite in the dark."""
_MAX_DERIVATIVE_BYTES, _MAX_SHARED = 2**28, 10_000


def as_measurement(
    data: ArrayLike | None, camera: Camera | None, mask: ArrayLike | None
) -> Measurement:
    counts = np.asarray(data)
    if counts.dtype.kind not in "fiu" or not counts.ndim or not counts.size:
        raise ValueError(
            f"data is {counts.dtype} of shape {counts.shape}, but must hold real numbers with the "
            "items along the first axis. For a single item, give data[None]."
        )
    try:
        usable = np.broadcast_to(np.asarray(True if mask is None else mask, bool), counts.shape)
    except ValueError:
        raise ValueError(
            f"mask has shape {np.asarray(mask).shape}, but must broadcast to the data's {counts.shape}."
        ) from None
    photons, variance = counts.astype(jnp.result_type(float)), _LEAST_VARIANCE
    if camera is not None:
        if (
            not isinstance(camera, Camera)
            or camera.offset is None
            or camera.photons_per_count is None
        ):
            raise ValueError(
                "fit_model does not estimate the camera. Give dp.Camera(offset, photons_per_count), "
                "such as the `camera` of a bead fit's result."
            )
        camera = camera.cropped(counts.shape[-2:])
        photons = (photons - camera.offset) * camera.photons_per_count
        variance += np.square(0.0 if camera.read_noise is None else camera.read_noise)
        usable = usable if camera.saturation is None else usable & ~(counts >= camera.saturation)
    _refuse(usable & ~np.isfinite(counts), "data is NaN or infinite", "Leave those out with mask=.")
    if camera is None or camera.read_noise is None:
        cure = "Give raw counts with camera=dp.Camera(offset, photons_per_count, read_noise)."
        _refuse(usable & (photons < -_rounding(photons[usable])), "data has negative photons", cure)
    if not usable.any():
        raise ValueError("The mask leaves no data. It is True for the pixels to use.")
    return Measurement(photons, np.broadcast_to(variance, counts.shape), usable)


def _rounding(photons: np.ndarray) -> float:
    return 1e-5 * float(np.max(photons, initial=0))


def _refuse(is_bad: np.ndarray, cause: str, cure: str) -> None:
    items = np.flatnonzero(is_bad.any(axis=tuple(range(1, is_bad.ndim))))
    if len(items):
        others = f" and {len(items) - 1} more" if len(items) > 1 else ""
        raise ValueError(f"{cause} for item {items[0]}{others}. {cure}")


def function_likelihood(
    render: Callable,
    prepare: Callable | None,
    data: Measurement,
    parameters: Parameters,
    constants: PyTree,
    mesh: Mesh | None,
) -> Likelihood:
    """The likelihood of a user's function, in blocks whose derivatives fit in memory."""
    items, *shape = data.photons.shape
    constants = jax.tree.map(np.asarray, constants)
    for path, leaf in jax.tree.leaves_with_path(constants):
        if leaf.shape[:1] != (items,):
            raise ValueError(
                f"constants{jax.tree_util.keystr(path)} has shape {leaf.shape}, but data has {items} "
                "items. Give an array with one entry for each item along its first axis."
            )
    if (count := parameters.shared_layout.size) > _MAX_SHARED:
        raise ValueError(
            f"shared has {count:,} numbers, but their covariance limits them to {_MAX_SHARED:,}. Leave "
            "what is not fitted inside render, or train so large a model with Optax directly."
        )
    model = FunctionModel(render, prepare, parameters.shared_layout)
    shared, local = parameters.split(parameters.start)
    prepared = jax.eval_shape(model.setup, shared)

    def linearized(prepared: PyTree, local: Array, constants: PyTree) -> tuple:
        def one(prepared: PyTree, local: Array) -> Array:
            return model.render(prepared, (parameters.local_layout.unpack(local),), constants)

        return jax.linearize(one, prepared, local)

    first = jax.tree.map(lambda leaf: leaf[0], constants)
    image, derivative = jax.eval_shape(linearized, prepared, local[0], first)
    if list(image.shape) != shape or not jnp.issubdtype(image.dtype, jnp.floating):
        raise ValueError(
            f"render returns {image.dtype} of shape {image.shape}, but each item of data has shape "
            f"{tuple(shape)}. It must return one item's expected photons, as real numbers. The first "
            "axis of data counts the items, so give a single one as data[None]."
        )

    def size(tree: PyTree) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    # The arrays that a derivative keeps are a fair measure of the memory that computing it takes.
    each = max(size(derivative) - size(prepared), 0) + size(image)
    share = -(-items // (1 if mesh is None else mesh.size))
    most = min(batch_bytes() / (each * (len(shared) + local.shape[1])), 2 * share - 1)
    at_once = max(_MAX_DERIVATIVE_BYTES // each, 1)

    def read(indices: np.ndarray) -> Measurement:
        return Measurement(*(array[indices, None] for array in data))

    observations = Observations(read, items, constants, 2 ** int(math.log2(max(most, 1))), mesh)
    return Likelihood(model, observations, parameters, at_once if at_once < len(shared) else None)


def check_start(likelihood: Likelihood, x: np.ndarray, usable: np.ndarray) -> None:
    """Raise if the model cannot be a mean number of photons at the starting values."""
    expected = np.concatenate(list(likelihood.expected(x)))[:, 0]
    start = "Check its starting values and constants"
    _refuse(~np.isfinite(expected), "render is NaN or infinite at the start", f"{start}.")
    _refuse(
        usable & (expected < -_rounding(expected)),
        "render gives a negative expected count at the start",
        f"{start}, such as the background; the model must give photons, which are never negative.",
    )
    is_bad = ~np.isfinite(likelihood(x)[1])
    if names := likelihood.parameters.names(is_bad):
        cause = f"The derivative of render by {names[0]} is NaN or infinite at the start"
        cure = "A square root, norm or angle at exactly 0 does that; start beside it."
        _refuse(likelihood.parameters.split(is_bad)[1], cause, cure)
        raise ValueError(f"{cause}. {cure}")
