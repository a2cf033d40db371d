"""`diffpsf align`, which corrects the chromatic offsets in an image without deconvolving it."""

from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from . import _flags as flags
from ._flags import option, output_option
from ._terminal import print_lines, progress_bar


@flags.with_flag_groups
def align(
    image: Annotated[
        Path, typer.Argument(help="An image, in any format that `diffpsf fit` reads.")
    ],
    beads: Annotated[Path, option("The folder that `diffpsf fit` wrote for multicolour beads.")],
    reading: flags.FileFlags,  # --channel, --time, --scene and --axes
    voxels: flags.VoxelFlags,
    output: Annotated[Path, output_option("An .ome.tif or .ome.zarr.")] = Path("aligned.ome.tif"),
    overwrite: flags.Overwrite = False,
) -> None:
    """Move every colour channel of an image onto the first, by the offsets that beads have shown.

    Nothing is deconvolved, and light is conserved. Each stage position gets a file of its own.
    """
    from ..jobs._align_file import align_file

    if not beads.is_dir() and beads.exists() and beads.suffix.lower() != ".json":
        remedy = f"Run `diffpsf fit {beads}` first, and give the folder that it writes."
        raise ValueError(f"{beads} is not a saved fit. {remedy}")
    if not isinstance(colours := dp.load(beads), dp.ChannelFit):
        remedy = "Give the folder that holds channels.json, from a fit of two or more channels."
        raise ValueError(f"{beads} holds only one colour, and so no offsets. {remedy}")
    spacing = voxels.z_step, voxels.pixel, voxels.pixel
    with progress_bar() as report:
        options = {"spacing": spacing, "overwrite": overwrite, "progress": report}
        scenes = align_file(image, output, colours, **options | vars(reading))
    for path, notes, light_lost in scenes:
        for number, (note, lost) in enumerate(zip(notes, light_lost, strict=True)):
            loss = f" {lost:.2%} of its light, with the background, left the frame."
            is_moved = note.startswith("moved")
            print_lines(f"Channel {number + (reading.channel or 0)}: {note}.{loss * is_moved}")
        print_lines(f"Wrote {path}.")
