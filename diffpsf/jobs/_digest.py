"""A digest that tells one request from another."""

import dataclasses
import hashlib
import json

import jax
import numpy as np

from .._types import Foreign


def digest(value: Foreign) -> str:
    """Of numbers, arrays and modules, in any lists."""
    return hashlib.sha256(json.dumps(value, default=_spelt, sort_keys=True).encode()).hexdigest()


def _spelt(value: Foreign) -> Foreign:
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        return [type(value).__name__, {name: getattr(value, name) for name in names}]
    if isinstance(value, np.ndarray | jax.Array):
        return [value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()]
    return value.item() if isinstance(value, np.generic) else repr(value)
