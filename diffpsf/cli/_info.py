"""`diffpsf info`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from . import _setup as setup
from ._flags import FileFlags, OpticsFlags, VoxelFlags, length, option, with_flag_groups
from ._terminal import print_table

_MAX_LISTED = 20


@with_flag_groups
def info(
    file: Annotated[Path, typer.Argument(help="A microscope file, or a folder of planes.")],
    reading: FileFlags,
    na: Annotated[float | None, option("With --wavelength, to check the pixel size.")] = None,
    wavelength: Annotated[float | None, length("Emission wavelength, such as 520nm.")] = None,
) -> None:
    """Show what diffpsf understands of a file: axes, voxel size and optics."""
    from ..fitting.beads._detail import pixel_contradiction
    from ..io._open import open_images
    from ..io._stack import scenes

    with open_images(file) as sources:
        found = scenes(sources, reading.axes)
    number, channel = reading.scene or 0, reading.channel or 0
    scene = found[min(max(number, 0), len(found) - 1)]
    print(f"{file}\n  axes {scene.sizes}, {scene.source.dtype.name}")
    if scene.size("Q") > 1:
        print("  The file does not name the axes shown as Q. Name them with --axes, such as CZYX.")
        return
    if scene.size("Z") == 1:
        print("  It has no z axis, so it cannot be fitted. If z is stored as time, use --axes.")
    if len(found) > 1:
        print(f"  {len(found)} scenes (--scene):")
        print_table(
            [(f"  {i}", s.sizes, s.source.name) for i, s in enumerate(found[:_MAX_LISTED])], "><<"
        )
    if scene.size("C") > 1:
        print(f"  {scene.size('C')} channels (--channel):")
        print_table(
            [
                (f"  {i}", scene.describe_channel(i))
                for i in range(min(scene.size("C"), _MAX_LISTED))
            ],
            "><",
        )
    if scene.size("T") > 1:
        print(f"  {scene.size('T')} time points (--time)")

    stack = dp.read_stack(file, channel, reading.time or 0, number, axes=reading.axes)
    inputs = setup.Inputs(OpticsFlags(na=na, wavelength=wavelength), VoxelFlags(), stack)
    print(
        f"\nScene {number}, channel {channel}: values from {stack.data.min():g} to {stack.data.max():g}"
    )
    print_table(inputs.rows(), "<<<")
    if {"pixel", "z_step"} & inputs.missing:
        print("  The file gives no voxel size, or only part of it.")
    if not {"na", "wavelength", "pixel"} & inputs.missing:
        cutoff = 2 * inputs.values["na"] / inputs.values["wavelength"]
        if doubt := pixel_contradiction(stack.data, max(inputs.values["pixel"]), cutoff):
            warnings.warn(doubt, stacklevel=1)
