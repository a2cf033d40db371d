"""From a layer to a `Stack`, and from results back to layers."""

import contextlib
import dataclasses
import warnings
from pathlib import Path

import numpy as np

from .._errors import FileError, FileWarning
from .._types import Foreign
from ..io._stack import MAX_STACK_VOXELS, Stack
from ..io._units import microns_per, positive
from ..io._volumes import Volumes

OPTICS = "na", "wavelength", "n_immersion"
FIT = "diffpsf_fit"
"""The key in a layer's metadata that holds a `FitResult`."""


def stated(layer: Foreign) -> Stack:
    """All that is known of a layer, without its voxels.

    Its own scale and metadata come first. napari's reader keeps neither, so its file's header is next.
    """
    header, known = _header(layer), {}
    for name in (*OPTICS, "excitation", "pinhole"):
        known[name] = positive(layer.metadata.get(name)) or getattr(header, name)
    if (known["wavelength"] or 0) > 100:
        known["wavelength"] /= 1000
    return dataclasses.replace(header, spacing=_scale(layer) or header.spacing, **known)


def _scale(layer: Foreign) -> tuple | None:
    """In µm. A scale without a unit counts as that, unless it is napari's default of 1."""
    scale, units = layer.scale[-3:], [microns_per(unit) for unit in layer.units[-3:]]
    if not any(units) and (scale[-2:] == 1).all():
        return None
    steps = [float(step * (unit or 1)) for step, unit in zip(scale, units, strict=True)]
    return (None, *steps)[-3:]


def _header(layer: Foreign) -> Stack:
    empty = Stack(np.zeros((0, 0, 0)), origin={"file": layer.name})
    if layer.source.path:
        with contextlib.suppress(FileError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FileWarning)
            file = Volumes.of(Path(layer.source.path), None, None, None, None)
            if file.shape == _finest(layer).shape[-3:]:
                lens = {"spacing": file.spacing, "na": file.na, "n_immersion": file.n_immersion}
                if len(file.channels) == 1:
                    (one,) = file.stated
                    lens |= {"wavelength": one.emission, "excitation": one.excitation}
                    lens |= {"modality": one.modality, "pinhole": one.pinhole}
                return dataclasses.replace(empty, **lens)
    return empty


def _finest(layer: Foreign) -> Foreign:
    return layer.data[0] if layer.multiscale else layer.data


def shown_volume(viewer: Foreign, layer: Foreign) -> tuple[Foreign, tuple[int, ...]]:
    """The layer's data, which may be lazy, and the index of the volume that the sliders show."""
    if layer is None:
        raise ValueError("There is no image layer. Open a stack first.")
    data = _finest(layer)
    if layer.rgb:
        raise ValueError(f"{layer.name} is RGB. Split it into its channels, from the layer's menu.")
    if np.prod(data.shape[-3:]) > MAX_STACK_VOXELS:
        raise ValueError(f"{layer.name} is too large to hold in memory. Use the command line.")
    point = np.round(layer.world_to_data(viewer.dims.point)).astype(int)
    return data, tuple(np.clip(point, 0, np.array(data.shape) - 1)[:-3].tolist())


def placed_like(layer: Foreign, ndim: int = 3) -> dict[str, Foreign]:
    """The options that put a new layer's voxels on those of `layer`."""
    return {name: getattr(layer, name)[-ndim:] for name in ("scale", "translate", "units")}


def put(viewer: Foreign, kind: str, name: str, data: Foreign, **options: Foreign) -> Foreign:
    """Add a layer, in the place of any that an earlier run made."""
    if name in viewer.layers and viewer.layers[name].metadata.get("made_by") == "diffpsf":
        viewer.layers.remove(name)
    metadata = options.pop("metadata", {}) | {"made_by": "diffpsf"}
    return getattr(viewer, f"add_{kind}")(data, name=name, metadata=metadata, **options)
