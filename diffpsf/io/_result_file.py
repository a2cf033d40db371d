"""`result.json`, which docs/files.md describes."""

import base64
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..fitting._result import Bead, FitResult, FittedStack, Rejected
from ..imaging._bead import BeadImager
from ..imaging._camera import Camera
from ..imaging._modality import Modality
from ..numerics._bandlimited import Axis
from ..optics import _masks as masks
from ..optics._dipole import Dipole
from ..optics._layers import Coverslip, Layer
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._atomic import staged
from ._source import existing, truncated

FORMAT = 1
_KIND = "diffpsf fit"
_LARGEST_LIST = 2000
_MASKS = {m.__name__: m for m in (masks.Annulus, masks.GaussianFill, masks.TopHat, masks.Vortex)}
_PACKED_TYPES = ("<f4", "<f8")


def _plain(value: Any) -> Any:
    """Any part of a result as JSON values."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        fields = {name: _plain(getattr(value, name)) for name in names}
        if isinstance(value, masks.Mask):
            if _MASKS.get(kind := type(value).__name__) is not type(value):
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
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _array(value: Any) -> np.ndarray:
    if not isinstance(value, dict):
        return np.array(value, dtype=float)
    dtype = _PACKED_TYPES[_PACKED_TYPES.index(value["dtype"])]
    return np.frombuffer(base64.b64decode(value["base64"]), dtype).reshape(value["shape"]).copy()


def dumps(result: FitResult) -> str:
    """The text of the file: one top-level key a line, the most useful first."""
    lower = result.covariance[np.tril_indices(len(result.covariance))]
    summary = {
        "format": FORMAT,
        "kind": _KIND,
        "converged": result.converged,
        "zernike": result.zernike,
        "zernike_error": result.zernike_error,
    }
    document = _plain(summary) | _plain(dataclasses.replace(result, covariance=lower))
    lines = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(result: FitResult, path: str | os.PathLike, overwrite: bool) -> None:
    with staged([Path(path)], overwrite) as (draft,):
        draft.write_text(dumps(result), encoding="utf-8")


def load(path: str | os.PathLike) -> FitResult:
    """Restore a fit from its `result.json`, or from the folder that holds it."""
    path = existing(path)
    path = existing(path / "result.json") if path.is_dir() else path
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise truncated(path, f"it is not valid JSON ({str(error)[:80]})") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise ValueError(
            f"{path} is not a saved fit. Give the result.json that `diffpsf fit` wrote."
        )
    if document.get("format") != FORMAT:
        raise ValueError(
            f"{path} has format {document.get('format')!r}, but this diffpsf reads format {FORMAT}. "
            "Upgrade diffpsf to open it."
        )
    try:
        return _restore(document)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise truncated(path, f"a part is missing or malformed ({error!r:.80})") from None


def _restore(document: dict) -> FitResult:
    values = {name: float(value) for name, value in document["values"].items()}
    lower = np.zeros((len(values), len(values)), np.float32)
    lower[np.tril_indices(len(values))] = _array(document["covariance"])
    imager = document["imager"]
    return FitResult(
        microscope=_microscope(document["microscope"]),
        pupil=_pupil(document["pupil"]),
        status=str(document["status"]),
        message=str(document["message"]),
        beads=tuple(_bead(bead) for bead in document["beads"]),
        rejected=tuple(
            Rejected(r["stack"], _array(r["position"]), r["reason"]) for r in document["rejected"]
        ),
        stacks=tuple(_stack(stack) for stack in document["stacks"]),
        values=values,
        covariance=lower + np.tril(lower, -1).T,
        history=_array(document["history"]),
        method=str(document["method"]),
        modality=Modality(**document["modality"]),
        field_order=int(document["field_order"]),
        imager=BeadImager(
            tuple(Axis(**axis) for axis in imager["axes"]),  # pyright: ignore[reportArgumentType]
            imager["centre"],
            tuple(imager["window"]),
            tuple(imager["pixel"]),
            imager["diameter"],
            imager["camera"],
        ),
        provenance=dict(document["provenance"]),
    )


def _filled(skeleton: Any, saved: dict) -> Any:
    """Put the saved numbers into a module's leaves.

    This goes around the constructors' checks, because a fit may leave a depth just below zero.
    """

    def fetch(path: tuple, leaf: Any) -> jax.Array:
        value = saved
        for key in path:
            value = value[key.name if hasattr(key, "name") else key.idx]
        array = _array(value).reshape(leaf.shape)
        if not np.isfinite(array).all():
            raise ValueError(f"{jax.tree_util.keystr(path)} is not finite")
        return jnp.asarray(array, float)

    return jax.tree.map_with_path(fetch, skeleton)


def _microscope(saved: dict) -> Microscope:
    state, designed = saved["polarization"], saved["working_distance"] is not None
    skeleton = Microscope(
        0.5,
        0.5,
        1.0,
        polarization=state if isinstance(state, str) else [complex(*part) for part in state],
        supercritical=saved["supercritical"],
        coverslip=None if saved["coverslip"] is None else Coverslip(),
        layers=[Layer(1.0, 0.0) for _ in saved["layers"]],
        design_n_immersion=1.0 if designed else None,
        working_distance=0.0 if designed else None,
        dipole=None if saved["dipole"] is None else Dipole(0.0),
    )
    return _filled(skeleton, saved)


def _mask(kind: str, **fields: Any) -> masks.Mask:
    return _MASKS[kind](**fields)


def _pupil(saved: dict) -> Pupil:
    skeleton = Pupil(
        dict.fromkeys(saved["modes"], 0.0),
        dict.fromkeys(saved["amplitude_modes"], 0.0),
        saved["transmission_s"],
        saved["transmission_p"],
        None if saved["pixelwise"] is None else _array(saved["pixelwise"])[0],
        [_mask(**mask) for mask in saved["masks"]],
    )
    return _filled(skeleton, saved)


def _bead(saved: dict) -> Bead:
    arrays = {name: _array(saved[name]) for name in ("position", "position_error", "planes")}
    fields: dict[str, Any] = saved | arrays | {"corner": tuple(saved["corner"])}
    return Bead(**fields)


def _stack(saved: dict) -> FittedStack:
    camera = saved["camera"]
    maps = (_array(camera[name]) for name in ("offset", "photons_per_count", "read_noise"))
    return FittedStack(
        tuple(saved["shape"]),
        _array(saved["z"]),
        tuple(saved["pixel"]),
        Camera(*maps, saturation=camera["saturation"]),
        saved["hot_pixels"],
    )
