"""Reading `result.json`, which docs/files.md describes."""

import dataclasses
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import FileError, UnsupportedFileError
from .._types import Foreign
from ..fitting._document import FORMAT, KIND, MASKS, MODELS, as_array
from ..fitting._result import Bead, FitResult, FittedStack, Rejected
from ..fitting.detect._profile import Profile
from ..fitting.diagnose._finding import Finding
from ..imaging._bead import BeadImager
from ..imaging._camera import Camera
from ..imaging.modalities._anatomy import with_fitted_values
from ..imaging.modalities._modality import Modality
from ..numerics._bandlimited import Axis
from ..optics import _masks as masks
from ..optics._dipole import Dipole
from ..optics._grid import Grid
from ..optics._layers import Coverslip, Layer
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from . import _channels_file as channels
from ._format_1 import from_format_1
from ._source import existing, truncated
from ._text import decode


def load(path: str | os.PathLike, model: Foreign = None) -> Foreign:
    """Restore a `FitResult` from its `result.json`, or a `ChannelFit` from its `channels.json`.

    The folder that holds either will do. A file holds no code, so the fit of a class of your own
    needs that `model` again, built as for the fit. It gets the fitted values.
    """
    if (path := existing(path)).is_dir():
        path = existing(
            path / (channels.NAME if (path / channels.NAME).exists() else "result.json")
        )
    try:
        document = json.loads(decode(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise truncated(path, f"it is not valid JSON ({str(error)[:80]})") from None
    formats = {KIND: FORMAT, channels.KIND: channels.FORMAT}
    if not isinstance(document, dict) or not (newest := formats.get(str(document.get("kind")))):
        raise FileError(
            f"{path} is not a saved fit. Give the result.json that `diffpsf fit` wrote."
        )
    if document.get("format") not in range(1, newest + 1):
        raise UnsupportedFileError(
            f"{path} has format {document.get('format')!r}, but this diffpsf reads up to "
            f"format {newest}. Upgrade diffpsf to open it."
        )
    try:
        if document["kind"] == channels.KIND:
            return channels.restore_channels(
                document, path.parent, lambda f: load(f / "result.json", model)
            )
        result = _restore(from_format_1(document) if document["format"] == 1 else document)
        if (saved := document["custom_model"] if document["format"] > 2 else None) is None:
            return result
        return dataclasses.replace(result, custom_model=_restore_model(saved, model, path))
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise truncated(path, f"a part is missing or malformed ({error!r:.80})") from None


def _restore(document: dict) -> FitResult:
    values = {name: float(document["values"][name]) for name in document["value_names"]}
    count, packed = len(document["values"]), as_array(document["covariance"])
    if len(values) != count or packed.shape != (count * (count + 1) // 2,):
        raise ValueError(f"{count} values with a covariance of {packed.shape}")
    lower = np.zeros((count, count), np.float32)
    lower[np.tri(count, dtype=bool)] = packed
    imager = document["imager"]
    return FitResult(
        microscope=restore_microscope(document["microscope"]),
        pupil=restore_pupil(document["pupil"]),
        status=str(document["status"]),
        message=str(document["message"]),
        beads=tuple(_bead(bead) for bead in document["beads"]),
        rejected=tuple(
            Rejected(r["stack"], as_array(r["position"]), r["reason"]) for r in document["rejected"]
        ),
        stacks=tuple(_stack(stack) for stack in document["stacks"]),
        values=values,
        covariance=lower + np.tril(lower, -1).T,
        history=as_array(document["history"]),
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
        findings=tuple(Finding(**one) for one in document["findings"]),
        error_terms={
            term: dict(zip(values, map(float, errors), strict=True))
            for term, errors in document.get("error_terms", {}).items()
        },
    )


def _restore_model(saved: dict, given: Foreign, path: Path) -> Foreign:
    if "class" not in saved:
        grid = saved["grid"]
        return _construct(saved, Grid(grid["shape"], grid["spacing"], z=grid["planes"]))
    name = str(saved["class"])
    if type(given).__qualname__ != name:
        raise FileError(
            f"{path} is a fit of your own class {name!r}, whose code is not in the file. In Python, "
            "build that model as for the fit, and call dp.load(path, model=model)."
        )
    beams = {
        key: (restore_microscope(beam["microscope"]), restore_pupil(beam["pupil"]))
        for key, beam in saved["beams"].items()
    }
    leaves = {key: jnp.asarray(as_array(value), float) for key, value in saved["leaves"].items()}
    if (model := with_fitted_values(given, beams, leaves)) is None:
        raise FileError(
            f"The {name} that was given has other parts or shapes than the one in {path}. Build it "
            "as it was built for the fit."
        )
    return model


def _construct(saved: dict, grid: Grid) -> Foreign:
    """A built-in model, from the arguments of its constructor."""
    arguments: dict[str, Foreign] = {
        name: _construct(value, grid) if isinstance(value, dict) and "kind" in value else value
        for name, value in saved.items()
        if name not in ("kind", "grid")
    }
    if "microscope" in saved:
        arguments["microscope"] = restore_microscope(saved["microscope"])
        arguments |= {"pupil": restore_pupil(saved["pupil"]), "grid": grid}
    return MODELS[saved["kind"]](**arguments)


def _filled(skeleton: Foreign, saved: dict) -> Foreign:
    """Put the saved numbers into a module's leaves.

    This goes around the constructors' checks, because a fit may leave a depth just below zero.
    """

    def fetch(path: tuple, leaf: Foreign) -> jax.Array:
        value = saved
        for key in path:
            value = value[key.name if hasattr(key, "name") else key.idx]
        array = as_array(value).reshape(leaf.shape)
        if not np.isfinite(array).all():
            raise ValueError(f"{jax.tree_util.keystr(path)} is not finite")
        return jnp.asarray(array, float)

    return jax.tree.map_with_path(fetch, skeleton)


def restore_microscope(saved: dict) -> Microscope:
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


def _mask(kind: str, **fields: Foreign) -> masks.Mask:
    return MASKS[kind](**fields)


def restore_pupil(saved: dict) -> Pupil:
    skeleton = Pupil(
        dict.fromkeys(saved["modes"], 0.0),
        dict.fromkeys(saved["amplitude_modes"], 0.0),
        saved["transmission_s"],
        saved["transmission_p"],
        None if saved["pixelwise"] is None else as_array(saved["pixelwise"])[0],
        [_mask(**mask) for mask in saved["masks"]],
    )
    return _filled(skeleton, saved)


def _bead(saved: dict) -> Bead:
    arrays = {name: as_array(saved[name]) for name in ("position", "position_error", "planes")}
    fields: dict[str, Foreign] = (
        saved
        | arrays
        | {name: tuple(saved[name]) for name in ("corner", "background_slope") if name in saved}
    )
    if shape := saved.get("profile"):
        fields["profile"] = Profile(**shape | {k: tuple(shape[k]) for k in ("voxel", "fwhm", "r2")})
    return Bead(**fields)


def _stack(saved: dict) -> FittedStack:
    camera = saved["camera"]
    maps = (as_array(camera[name]) for name in ("offset", "photons_per_count", "read_noise"))
    return FittedStack(
        tuple(saved["shape"]),
        as_array(saved["z"]),
        tuple(saved["pixel"]),
        Camera(*maps, saturation=camera["saturation"]),
        saved["hot_pixels"],
    )
