"""`diffpsf info`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from . import _setup as setup
from ._flags import FileFlags, OpticsFlags, VoxelFlags, length, option, with_flag_groups
from ._terminal import print_table, say

_MAX_LISTED = 20
_SAMPLE = (128, 512, 512)
_MOST_DECODED = 2**26


@with_flag_groups
def info(
    file: Annotated[Path, typer.Argument(help="A microscope file, or a folder of planes.")],
    reading: FileFlags,
    na: Annotated[float | None, option("With --wavelength, to check the pixel size.")] = None,
    wavelength: Annotated[float | None, length("Emission wavelength, such as 520nm.")] = None,
) -> None:
    """Show what diffpsf understands of a file: axes, voxel size and optics."""
    from ..fitting.detect._detail import pixel_contradiction
    from ..io._open import open_images
    from ..io._scenes import Scenes
    from ..io._stack import read_region, warn_of

    number, channel, time = reading.scene or 0, reading.channel or 0, reading.time or 0
    with open_images(file) as sources:
        found = Scenes(sources, reading.axes, "C" * bool(channel) + "T" * bool(time))
    scene = found[min(max(number, 0), found.count - 1)]
    say(file, f"  axes {scene.sizes}, {scene.source.dtype.name}")
    if found.count > 1:
        say(f"  {found.count} scenes (--scene):")
        listed = range(min(found.count, _MAX_LISTED))
        print_table([(f"  {i}", found[i].sizes, found[i].source.name) for i in listed], "><<")
    if scene.size("Q") > 1 and reading.axes is None:
        say("  The file does not name the axes shown as Q. Name them with --axes, such as CZYX.")
        return
    if scene.size("Z") == 1:
        say("  It has no z axis, so it cannot be fitted. If z is stored as time, use --axes.")
    if scene.size("C") > 1:
        say(f"  {scene.size('C')} channels (--channel):")
        listed = range(min(scene.size("C"), _MAX_LISTED))
        print_table([(f"  {i}", scene.describe_channel(i)) for i in listed], "><")
    if scene.size("T") > 1:
        say(f"  {scene.size('T')} time points (--time)")

    shape = tuple(scene.size(axis) for axis in "ZYX")
    stack, doubts = read_region(file, channel, time, number, reading.axes, _sample(shape))
    warn_of(file, doubts)
    inputs = setup.Inputs(OpticsFlags(na=na, wavelength=wavelength), VoxelFlags(), stack)
    part = "" if stack.data.shape == shape else " in a sample from its middle"
    values = f"values from {stack.data.min():g} to {stack.data.max():g}{part}"
    say("", f"Scene {number}, channel {channel}: {values}")
    print_table(_with_headers(inputs.rows(), stack.headers) + _other_rows(stack), "<<<")
    if {"pixel", "z_step"} & inputs.missing:
        say("  The file gives no voxel size, or only part of it.")
    if not {"na", "wavelength", "pixel"} & inputs.missing:
        cutoff = 2 * inputs.values["na"] / inputs.values["wavelength"]
        if doubt := pixel_contradiction(stack.data, max(inputs.values["pixel"]), cutoff):
            warnings.warn(doubt, stacklevel=1)


def _sample(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of a volume, in few enough planes that large ones are decoded in seconds."""
    planes = max(_MOST_DECODED // (shape[1] * shape[2]), 1)
    sizes = map(min, shape, (min(planes, _SAMPLE[0]), *_SAMPLE[1:]))
    return tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(shape, sizes, strict=True))


def _with_headers(rows: list[tuple[str, str, str]], headers: dict[str, str]) -> list:
    """Name the part of the file that each value is from."""
    keys = {"pixel": "x", "z_step": "z"}
    return [
        (name, value, f"{source}: {header}" if header and source == "from the file" else source)
        for name, value, source in rows
        for header in [headers.get(keys.get(name, name))]
    ]


def _other_rows(stack: "dp.Stack") -> list[tuple[str, str, str]]:
    stated = {
        "excitation": stack.excitation and f"{1e3 * stack.excitation:g} nm",
        "modality": stack.modality,
        "pinhole": stack.pinhole and f"{stack.pinhole:.2f} AU",
    }
    rows = [(name, str(value), "from the file") for name, value in stated.items() if value]
    return rows + [(name, "", text) for name, text in stack.labels.items()]
