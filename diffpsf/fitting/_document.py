"""A result as the text of `result.json`, which docs/files.md describes."""

import base64
import dataclasses
import inspect
import json

import jax
import numpy as np

from .._types import Foreign
from ..imaging.modalities._anatomy import MODALITIES
from ..methods._base import Method
from ..methods._catalogue import METHODS
from ..methods._model import Model
from ..numerics._leaves import named_leaves, named_parts
from ..optics import _masks as masks

FORMAT = 3
KIND = "diffpsf fit"
_LARGEST_LIST = 2000
MASKS = {m.__name__: m for m in (masks.Annulus, masks.GaussianFill, masks.TopHat, masks.Vortex)}
MODELS = METHODS | {kind.__name__: kind for kind in MODALITIES}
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


def _describe(model: Model) -> dict:
    """A built-in model by its constructors' arguments. A user's class is code, so only its values."""
    if all(
        MODELS.get(type(part).__name__) is type(part) for part in named_parts(model, Model).values()
    ):
        return _arguments(model) | {"grid": as_json(model.grid)}
    beams, leaves = named_parts(model, Method), named_leaves(model)
    return {
        "class": type(model).__qualname__,
        "beams": {
            path: as_json({"microscope": m.microscope, "pupil": m.pupil})
            for path, m in beams.items()
        },
        "leaves": as_json(
            {path: leaf for path, leaf in leaves.items() if not path.startswith(tuple(beams))}
        ),
    }


def _arguments(value: object) -> Foreign:
    if (kind := type(value)) not in MODELS.values():
        return as_json(value)
    names = (
        name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "grid")
    )
    return {"kind": kind.__name__} | {name: _arguments(getattr(value, name)) for name in names}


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
    terms = {term: [*map(errors.get, result.values)] for term, errors in result.error_terms.items()}
    plain = dataclasses.replace(result, covariance=lower, custom_model=None, error_terms=terms)
    document = as_json(summary) | as_json(plain)
    document["custom_model"] = result.custom_model and _describe(result.custom_model)
    # An editor may sort the keys of `values`, so the covariance's rows are named in a list.
    document["value_names"] = list(result.values)
    lines = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
