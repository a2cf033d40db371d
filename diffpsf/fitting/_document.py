"""A result as the text of `result.json`, which docs/files.md describes."""

import base64
import dataclasses
import json

import jax
import numpy as np

from .._types import Foreign
from ..optics import _masks as masks

FORMAT = 2
KIND = "diffpsf fit"
_LARGEST_LIST = 2000
MASKS = {m.__name__: m for m in (masks.Annulus, masks.GaussianFill, masks.TopHat, masks.Vortex)}
_PACKED_TYPES = ("<f4", "<f8")


def as_json(value: Foreign) -> Foreign:
    """Any part of a result as JSON values."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        fields = {name: as_json(getattr(value, name)) for name in names}
        if isinstance(value, masks.Mask):
            if MASKS.get(kind := type(value).__name__) is not type(value):
                raise ValueError(f"A {kind} mask cannot be saved. Give it as a pixelwise image.")
            fields["kind"] = kind
        return fields
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size <= _LARGEST_LIST:
            return array.tolist()
        array = array.astype(_PACKED_TYPES[array.dtype.itemsize > 4])
        packed = base64.b64encode(array.tobytes()).decode()
        return {"dtype": array.dtype.str, "shape": array.shape, "base64": packed}
    if isinstance(value, complex):
        return [value.real, value.imag]
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    return [as_json(item) for item in value] if isinstance(value, list | tuple) else value


def as_array(value: Foreign) -> np.ndarray:
    if not isinstance(value, dict):
        return np.array(value, dtype=float)
    dtype = _PACKED_TYPES[_PACKED_TYPES.index(value["dtype"])]
    return np.frombuffer(base64.b64decode(value["base64"]), dtype).reshape(value["shape"]).copy()


def dumps(result: Foreign) -> str:
    """The text for a `FitResult`: one top-level key a line, the most useful first."""
    lower = result.covariance[np.tril_indices(len(result.covariance))]
    summary = {
        "format": FORMAT,
        "kind": KIND,
        "converged": result.converged,
        "zernike": result.zernike,
        "zernike_error": result.zernike_error,
    }
    document = as_json(summary) | as_json(dataclasses.replace(result, covariance=lower))
    # An editor may sort the keys of `values`, so the covariance's rows are named in a list.
    document["value_names"] = list(result.values)
    lines = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
