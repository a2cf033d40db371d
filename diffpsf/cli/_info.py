"""`diffpsf info`, which shows a file's metadata. A scene is one of the images that a file holds."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from ._flags import FileFlags, OpticsFlags, VoxelFlags, length_option, option, with_flag_groups
from ._setup import RequiredValues
from ._terminal import print_lines, print_table

_MAX_ROWS = 20
_MAX_SAMPLE_SHAPE = (128, 512, 512)
_MAX_DECODED_VOXELS = 2**26


@with_flag_groups
def info(
    file: Annotated[Path, typer.Argument(help="A microscope file, or a folder of planes.")],
    reading: FileFlags,  # The decorator expands this into --channel, --time, --scene and --axes.
    na: Annotated[
        float | None, option("Numerical aperture. With --wavelength, check the pixel size.")
    ] = None,
    wavelength: Annotated[
        float | None, length_option("Emission wavelength, such as 520nm.")
    ] = None,
) -> None:
    """Show what diffpsf reads from a file: axes, voxel size and optics."""
    from ..fitting.detect._scans import pixel_size_warning
    from ..io._open import open_images
    from ..io._scenes import SceneList
    from ..io._stack import read_region, warn_about_file

    number, channel, time = reading.scene or 0, reading.channel or 0, reading.time or 0
    # Asking for a later channel or time shows that such an axis exists, even if the file names none.
    picked_axes = "C" * bool(channel) + "T" * bool(time)
    with open_images(file) as sources:
        scenes = SceneList(sources, reading.axes, picked_axes)
    scene = scenes[min(max(number, 0), scenes.count - 1)]
    print_lines(file, f"  axes {scene.axes_summary}, {scene.source.dtype.name}")
    if scenes.count > 1:
        print(f"  {scenes.count} scenes (--scene):")
        listed = range(min(scenes.count, _MAX_ROWS))
        rows = [(f"  {i}", scenes[i].axes_summary, scenes[i].source.name) for i in listed]
        print_table(rows, "><<")  # Each character aligns a column, to the right or to the left.
    if scene.size("Q") > 1 and reading.axes is None:
        print("  The file does not name the axes shown as Q. Name them with --axes, such as CZYX.")
        return
    if scene.size("Z") == 1:
        print("  It has no z axis, so it cannot be fitted. If z is stored as time, use --axes.")
    if scene.size("C") > 1:
        print(f"  {scene.size('C')} channels (--channel):")
        listed = range(min(scene.size("C"), _MAX_ROWS))
        print_table([(f"  {i}", scene.describe_channel(i)) for i in listed], "><")
    if scene.size("T") > 1:
        print(f"  {scene.size('T')} time points (--time)")

    shape = tuple(scene.size(axis) for axis in "ZYX")
    stack, messages = read_region(file, channel, time, number, reading.axes, _central_region(shape))
    warn_about_file(file, messages)
    # The NA, wavelength, immersion index and voxel size come from the flags, or else from the file.
    required = RequiredValues(OpticsFlags(na=na, wavelength=wavelength), VoxelFlags(), stack)
    where = "" if stack.data.shape == shape else " in a sample from its middle"
    value_range = f"values from {stack.data.min():g} to {stack.data.max():g}{where}"
    print_lines("", f"Scene {number}, channel {channel}: {value_range}")
    print_table(_metadata_rows(required, stack), "<<<")
    if {"pixel", "z_step"} & required.missing:
        print("  The file gives no voxel size, or only part of it.")
    if not {"na", "wavelength", "pixel"} & required.missing:
        values = required.values
        pixel = max(values["pixel"], values["pixel_y"])  # "pixel" is the size along x.
        cutoff = 2 * values["na"] / values["wavelength"]
        if message := pixel_size_warning(stack.data, pixel, cutoff):
            warnings.warn(message, stacklevel=1)


def _central_region(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the middle of a volume, in so few planes that even large ones are decoded in seconds."""
    planes = max(_MAX_DECODED_VOXELS // (shape[1] * shape[2]), 1)
    sizes = map(min, shape, _MAX_SAMPLE_SHAPE, (planes, *shape[1:]))
    return tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(shape, sizes, strict=True))


def _metadata_rows(required: RequiredValues, stack: "dp.Stack") -> list[tuple[str, str, str]]:
    """Return rows of (name, value, source). A value from the file cites the header that held it."""
    rows = []
    for name, value, source in required.table_rows():
        header = stack.headers.get({"pixel": "x", "z_step": "z"}.get(name, name))
        from_header = header and source == "from the file"
        rows.append((name, value, f"{source}: {header}" if from_header else source))
    optional = {
        "excitation": stack.excitation and f"{1e3 * stack.excitation:g} nm",
        "modality": stack.modality,
        "pinhole": stack.pinhole and f"{stack.pinhole:.2f} AU",
    }
    rows += [(name, str(value), "from the file") for name, value in optional.items() if value]
    # Labels are the free text in the file's header, such as the date and the objective's name.
    return rows + [(name, "", text) for name, text in stack.labels.items()]
