"""Reading voxels and metadata from napari's layers, and adding results as new layers."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal

import napari
import numpy as np
from jaxtyping import Shaped
from napari.layers import Image, Layer

from .._errors import FileError, FileWarning
from .._types import PartialSpacing
from ..fitting._result import FitResult
from ..io._stack import MAX_STACK_VOXELS, Stack
from ..io._units import microns_per, positive_or_none
from ..io._volumes import VolumeSeries  # A file's channels and time points, without voxels.

FIT_KEY = "diffpsf_fit"  # The key in a layer's metadata that holds the result of a bead fit.


def layer_metadata(layer: Image) -> Stack:
    """Return the layer's optics and voxel size, as a `Stack` without voxels.

    What the layer's scale and metadata lack comes from its file's header, which napari's reader drops.
    """
    header, optics = _file_metadata(layer), {}
    for name in ("na", "wavelength", "n_immersion", "excitation", "pinhole"):
        optics[name] = positive_or_none(layer.metadata.get(name)) or getattr(header, name)
    if (optics["wavelength"] or 0) > 100:  # Such a large value is in nm.
        optics["wavelength"] /= 1000
    return dataclasses.replace(header, spacing=_layer_spacing(layer) or header.spacing, **optics)


def _layer_spacing(layer: Image) -> PartialSpacing | None:
    """Return (dz, dy, dx) in µm, with dz = None for a 2D layer, or None for napari's default scale."""
    scale, units = layer.scale[-3:], [microns_per(unit) for unit in layer.units[-3:]]
    if not any(units) and (scale[-2:] == 1).all():
        return None
    # A scale without a unit is taken to be in µm.
    steps = [float(step * (unit or 1)) for step, unit in zip(scale, units, strict=True)]
    return (None, *steps)[-3:]


def _file_metadata(layer: Image) -> Stack:
    """Return what the header of the layer's file states, if the file still has the layer's shape."""
    empty = Stack(np.zeros((0, 0, 0)), origin={"file": layer.name})
    if layer.source.path:
        with contextlib.suppress(FileError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FileWarning)
            path = Path(layer.source.path)
            file = VolumeSeries.from_file(path, channel=None, time=None, scene=None, axes=None)
            if file.shape == tuple(layer.level_shapes[0][-3:]):
                values = {"spacing": file.spacing, "na": file.na, "n_immersion": file.n_immersion}
                if len(file.channels) == 1:
                    (channel,) = file.channel_metadata
                    values |= {"wavelength": channel.emission, "excitation": channel.excitation}
                    values |= {"modality": channel.modality, "pinhole": channel.pinhole}
                return dataclasses.replace(empty, **values)
    return empty


def shown_volume_loader(
    viewer: napari.Viewer, layer: Image | None
) -> Callable[[], Shaped[np.ndarray, "z y x"]]:
    """Return a function that loads the volume that the sliders show now, at full resolution."""
    if layer is None:
        raise ValueError("There is no image layer. Open a stack first.")
    data, shape = layer.data[0] if layer.multiscale else layer.data, layer.level_shapes[0]
    if layer.rgb:
        raise ValueError(f"{layer.name} is RGB. Split it into its channels, from the layer's menu.")
    if np.prod(shape[-3:]) > MAX_STACK_VOXELS:
        raise ValueError(f"{layer.name} is too large to hold in memory. Use the command line.")
    point = np.round(layer.world_to_data(viewer.dims.point)).astype(int)
    index = tuple(np.clip(point, 0, shape - 1)[:-3].tolist())
    return lambda: np.array(data[index], ndmin=3, copy=None)


def placement_of(layer: Layer, ndim: int = 3) -> dict[str, object]:
    """Return the options that put a new layer's voxels on the last `ndim` axes of `layer`."""
    return {name: getattr(layer, name)[-ndim:] for name in ("scale", "translate", "units")}


def is_result_layer(layer: Layer) -> bool:
    return layer.metadata.get("made_by") == "diffpsf"


def add_result_layer(
    viewer: napari.Viewer,
    kind: Literal["image", "points"],
    name: str,
    data: Shaped[np.ndarray, "..."],
    options: Mapping[str, object],
    fit: FitResult | None = None,
) -> Layer:
    """Add a layer in place of any earlier result of that name, with `fit` in its metadata."""
    if name in viewer.layers and is_result_layer(viewer.layers[name]):
        viewer.layers.remove(viewer.layers[name])
    metadata = {"made_by": "diffpsf"} | ({FIT_KEY: fit} if fit else {})
    return getattr(viewer, f"add_{kind}")(data, name=name, metadata=metadata, **options)
