"""Conversion between a fit's result and the JSON of `result.json`, which docs/files.md describes."""

import base64
import dataclasses
import inspect
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import FileError
from ..imaging.modalities._inspection import MODALITY_CLASSES, with_fitted_values
from ..methods._base import Method
from ..methods._catalogue import METHODS
from ..methods._model import Model
from ..numerics._leaves import named_leaves, named_nodes, replace_leaves
from ..optics import _masks as masks
from ..optics._grid import Grid
from ..optics._layers import Coverslip, Layer
from ..optics._microscope import Dipole, Microscope
from ..optics._pupil import Pupil

if TYPE_CHECKING:
    from . import FitResult

JsonObject = dict[str, Any]
T = TypeVar("T")
_MAX_LIST_SIZE = 2000  # A larger array is saved in base64, and not as nested lists.
_BASE64_DTYPES = ("<f4", "<f8")
_MASKS = {m.__name__: m for m in (masks.Annulus, masks.GaussianFill, masks.TopHat, masks.Vortex)}
_MODELS = METHODS | {kind.__name__: kind for kind in MODALITY_CLASSES}
_FORMAT_1_OPTICS_ORDER = (  # Format 1 is the first version of the file.
    *("zernike", "amplitude", "transmission_s", "transmission_p", "pixelwise"),
    *("tilt", "thickness", "depth", "n_sample", "na", "blur_variance"),
)
_FORMAT_1_TERM_ORDER = ("drift", "bleaching", "flicker", "z", "y", "x", "log_photons", "background")


def as_json(value: object) -> object:
    """Convert any part of a result to values that `json.dumps` accepts."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        fields = {name: as_json(getattr(value, name)) for name in names}
        if isinstance(value, masks.Mask):
            if _MASKS.get(kind := type(value).__name__) is not type(value):
                raise ValueError(f"A {kind} mask cannot be saved. Give it as a pixelwise image.")
            fields["kind"] = kind
        return fields
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size <= _MAX_LIST_SIZE:
            return array.tolist()
        array = array.astype(_BASE64_DTYPES[array.dtype.itemsize > 4])
        encoded = base64.b64encode(array.tobytes()).decode()
        return {"dtype": array.dtype.str, "shape": array.shape, "base64": encoded}
    if isinstance(value, complex):
        return [value.real, value.imag]
    if named_tuple_as_dict := getattr(value, "_asdict", None):
        value = named_tuple_as_dict()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    return [as_json(item) for item in value] if isinstance(value, list | tuple) else value


def as_array(saved: object) -> np.ndarray:
    if not isinstance(saved, dict):
        return np.array(saved, dtype=float)
    dtype = _BASE64_DTYPES[_BASE64_DTYPES.index(saved["dtype"])]  # Any other dtype is an error.
    return np.frombuffer(base64.b64decode(saved["base64"]), dtype).reshape(saved["shape"]).copy()


def json_text(document: Mapping[str, object]) -> str:
    lines = (f'"{k}": {json.dumps(as_json(v), allow_nan=False)}' for k, v in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def result_to_json(result: "FitResult") -> str:
    """Return the text of `result.json`, with the most useful keys first."""
    document: dict[str, object] = {"format": result._FILE_FORMAT, "kind": result._FILE_KIND}
    names = "converged", "zernike", "zernike_error", *(f.name for f in dataclasses.fields(result))
    document |= {name: getattr(result, name) for name in names}
    if result.refitted_na is None:
        del document["refitted_na"]
    document["covariance"] = result.covariance[np.tril_indices(len(result.covariance))]
    # A result holds a whole model only if a microscope, pupil, method and modality cannot describe it.
    document["custom_model"] = result.custom_model and _describe_model(result.custom_model)
    terms = result.error_terms.items()  # the standard errors by cause, such as "photon noise"
    document["error_terms"] = {term: [*map(errors.get, result.values)] for term, errors in terms}
    # An editor may sort the keys of `values`, so a list names the rows of the covariance.
    return json_text(document | {"value_names": list(result.values)})


def _describe_model(model: Model) -> dict[str, object]:
    """Describe a built-in model by its constructor's arguments, and a user's class by its values."""
    if all(type(part) in _MODELS.values() for part in named_nodes(model, Model).values()):
        return _constructor_arguments(model) | {"grid": model.grid}
    # A beam is a part of the model, such as the excitation, with its own microscope and pupil.
    beams, leaves = named_nodes(model, Method), named_leaves(model)
    optics = {path: {"microscope": m.microscope, "pupil": m.pupil} for path, m in beams.items()}
    others = {path: leaf for path, leaf in leaves.items() if not path.startswith(tuple(beams))}
    return {"class": type(model).__qualname__, "beams": optics, "leaves": others}


def _constructor_arguments(model: object) -> dict[str, object]:
    arguments: dict[str, object] = {"kind": type(model).__name__}
    for name in inspect.signature(type(model).__init__).parameters:
        if name not in ("self", "grid"):
            value = getattr(model, name)
            is_built_in = type(value) in _MODELS.values()
            arguments[name] = _constructor_arguments(value) if is_built_in else value
    return arguments


def restore_model(saved: JsonObject, user_model: Model | None, path: Path) -> Model:
    """Rebuild a built-in model. For a class that the user wrote, the file holds only values, which are
    filled into `user_model`, an instance that the user has built. Errors name the file's `path`."""
    if "class" not in saved:
        grid = saved["grid"]
        model = _construct(saved, Grid(grid["shape"], grid["spacing"], z=grid["planes"]))
        if not isinstance(model, Model):
            raise TypeError(f"a {saved['kind']} is not a PSF model")
        return model
    name = str(saved["class"])
    if user_model is None or type(user_model).__qualname__ != name:
        raise FileError(
            f"{path} is a fit of your own class {name!r}, whose code is not in the file. In Python, "
            "build that model as for the fit, and call dp.load(path, model=model)."
        )
    beams = {
        key: (restore_microscope(beam["microscope"]), restore_pupil(beam["pupil"]))
        for key, beam in saved["beams"].items()
    }
    leaves = {key: jnp.asarray(as_array(value), float) for key, value in saved["leaves"].items()}
    if (model := with_fitted_values(user_model, beams, leaves)) is None:
        raise FileError(
            f"The {name} that was given has other parts or shapes than the one in {path}. Build it "
            "as it was built for the fit."
        )
    return model


def _construct(saved: JsonObject, grid: Grid) -> object:
    """Build a built-in model, or a part such as a light sheet, from its constructor's arguments."""
    arguments = {name: value for name, value in saved.items() if name not in ("kind", "grid")}
    for name, value in arguments.items():
        if isinstance(value, dict) and "kind" in value:
            arguments[name] = _construct(value, grid)
    if "microscope" in saved:
        arguments["microscope"] = restore_microscope(saved["microscope"])
        arguments |= {"pupil": restore_pupil(saved["pupil"]), "grid": grid}
    return _MODELS[saved["kind"]](**arguments)


def _with_saved_leaves(template: T, saved: JsonObject) -> T:
    """Fill in a module's leaves without its constructor's checks: a fitted depth may be negative."""
    leaves = {}
    for name, leaf in named_leaves(template).items():
        value: Any = saved
        for key in name.split("."):
            value = value[int(key) if key.isdigit() else key]
        if not np.isfinite(array := as_array(value).reshape(leaf.shape)).all():
            raise ValueError(f"{name} is not finite")
        leaves[name] = jnp.asarray(array, float)
    return replace_leaves(template, leaves)


def restore_microscope(saved: JsonObject) -> Microscope:
    jones, has_design = saved["polarization"], saved["working_distance"] is not None
    template = Microscope(  # Its numbers are placeholders, which the saved leaves replace.
        na=0.5,
        wavelength=0.5,
        n_immersion=1.0,
        polarization=jones if isinstance(jones, str) else [complex(*part) for part in jones],
        supercritical=saved["supercritical"],
        coverslip=None if saved["coverslip"] is None else Coverslip(),
        layers=[Layer(1.0, 0.0) for _ in saved["layers"]],
        design_n_immersion=1.0 if has_design else None,
        working_distance=0.0 if has_design else None,
        dipole=None if saved["dipole"] is None else Dipole(0.0),
    )
    return _with_saved_leaves(template, saved)


def restore_pupil(saved: JsonObject) -> Pupil:
    template = Pupil(
        dict.fromkeys(saved["modes"], 0.0),
        dict.fromkeys(saved["amplitude_modes"], 0.0),
        saved["transmission_s"],
        saved["transmission_p"],
        None if saved["pixelwise"] is None else as_array(saved["pixelwise"])[0],  # for its shape
        [_MASKS[mask.pop("kind")](**mask) for mask in (dict(mask) for mask in saved["masks"])],
    )
    return _with_saved_leaves(template, saved)


def from_format_1(document: JsonObject) -> JsonObject:
    """Upgrade format 1, which lacks the input's problems (findings) and the covariance's row names."""
    names = sorted(document["values"], key=lambda name: _format_1_rank(name, document["pupil"]))
    return document | {"value_names": names, "findings": []}


def _format_1_rank(name: str, pupil: Mapping[str, list[int]]) -> tuple[int, ...]:
    """Return a key that sorts the names of fitted values into the order of format 1."""
    if match := re.fullmatch(r"zernike\[(\d+)\]\*y\^(\d+)\*x\^(\d+)", name):
        mode, y, x = map(int, match.groups())
        return 1, y + x, y, pupil["modes"].index(mode)
    if name == "z_scale":
        return (2,)
    if match := re.fullmatch(r"(stack\[|bead )(\d+)\]?\.(\w+)(?:\[(\w+)\])?", name):
        owner, number, term, key = match.groups("0")
        index = "yx".index(key) if term == "drift" else int(key)
        return 3 + (owner == "bead "), int(number), _FORMAT_1_TERM_ORDER.index(term), index
    group, _, key = name.removesuffix("]").partition("[")
    keys = {
        "zernike": [str(mode) for mode in pupil["modes"]],
        "amplitude": [str(mode) for mode in pupil["amplitude_modes"]],
        "tilt": ["x", "y"],
        "blur_variance": ["z", "xy"],
    }.get(group)
    indices = [keys.index(key)] if keys else map(int, filter(None, key.split(",")))
    return 0, _FORMAT_1_OPTICS_ORDER.index(group), *indices
