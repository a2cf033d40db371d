"""The map that moves one channel of an image onto the first colour of a bead fit.

The map is in µm about the field's centre, so it holds for any pixel size and for any centred crop.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ..fitting._channel_fit import ChannelFit
from ..fitting._registration import Registration
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..io._volumes import VolumeSeries
from ..metrics._focus import psf_centre
from ..numerics._remap import VoxelMap
from ._channel_description import WAVELENGTH_TOLERANCE, ChannelDescription

_PIXEL_TOLERANCE = 0.01
_MAX_ERROR_IN_PIXELS = 0.5
_REMEDY = "Record the beads as the image was recorded."


class ChannelMove(NamedTuple):
    shift: VoxelMap
    note: str  # the move in words


def plan_move(
    beads: ChannelFit[FitResult | BeadWidths], channel: ChannelDescription
) -> ChannelMove:
    """Return the move that undoes the channel's chromatic offset, and warn if the beads do not suit."""
    index = channel.index_in(beads)
    registration, colour = beads.registrations[index], beads.channels[index]
    if not len(registration.pairs):
        problem = f"The beads give no offset for channel {channel.number} of {channel.image_name}."
        raise ValueError(f"{problem} {registration.note}")
    steps, shape = np.array(channel.checked_spacing()), np.array(channel.shape)
    doubts = [_doubt_about_colour(beads, index, channel)]
    doubts += [_doubt_about_field(registration, colour, channel)] if index else []
    for doubt in filter(None, doubts):
        warnings.warn(f"{channel.title} {doubt}", stacklevel=2)
    matrix = registration.matrix.copy()  # It maps (1, y, x) to the offset, in µm.
    matrix[0, 0] += _focus_offset(colour) - _focus_offset(beads.channels[0])
    matrix[0] *= shape[0] > 1  # A single plane cannot be moved along z.
    # Convert the matrix from µm about the image's middle to voxels counted from its corner.
    shift = matrix * [1, *steps[1:]] / steps[:, None]
    shift[:, 0] -= shift[:, 1:] @ ((shape[1:] - 1) / 2)
    origin = f"the beads at {_nm(colour)}"
    if not index:
        return ChannelMove(shift, f"left in place, as the reference ({origin})")
    distances = ", ".join(str(round(-1e3 * offset)) for offset in matrix[:, 0])
    note = f"moved by ({distances}) nm in (z, y, x) at the centre, by {origin}"
    return ChannelMove(
        shift, note + (registration.orientation and f"; it was {registration.orientation}")
    )


def warn_if_aligned(volumes: VolumeSeries) -> None:
    if "aligned" in volumes.labels.get("processing", "").lower():  # from the file's header
        advice = "A second pass moves its colours apart again, so give the raw image."
        warnings.warn(
            f"{volumes.path.name} says that it is aligned already. {advice}", stacklevel=3
        )


def _nm(colour: FitResult | BeadWidths) -> str:
    return f"{1e3 * float(colour.microscope.wavelength):.0f} nm"


def _focus_offset(colour: FitResult | BeadWidths) -> float:
    """Return the z at which an image shows a point, from the z that the beads' result gives it. A pupil
    fit gives the paraxial focus, whereas a measurement without a pupil gives the visible centre."""
    return psf_centre(colour.microscope, colour.pupil) if isinstance(colour, FitResult) else 0.0


def _doubt_about_colour(
    beads: ChannelFit[FitResult | BeadWidths], index: int, channel: ChannelDescription
) -> str | None:
    colour, emission = beads.channels[index], channel.metadata.emission
    if (
        colour.modality.name == "two-photon"
    ):  # The fit has the laser's wavelength, not the emission.
        return None
    if not emission:
        return (
            f"states no wavelength, so it is moved as the beads' channel of the same number "
            f"({_nm(colour)}). Check that the channels are in the same order."
        )
    if abs(emission / float(colour.microscope.wavelength) - 1) > WAVELENGTH_TOLERANCE:
        return (
            f"is at {1e3 * emission:.0f} nm, but is moved as the nearest beads, at {_nm(colour)}. "
            f"Unless they share a filter and a camera, that is a guess. {_REMEDY}"
        )
    return None


def _doubt_about_field(
    registration: Registration, colour: FitResult | BeadWidths, channel: ChannelDescription
) -> str | None:
    stack, pixel = colour.stacks[0], np.array(channel.checked_spacing()[1:])
    if (abs(pixel / stack.pixel - 1) > _PIXEL_TOLERANCE).any():
        sizes = (" × ".join(f"{1e3 * step:.4g}" for step in p) for p in (pixel, stack.pixel))
        return (
            "has pixels of {} nm, but the beads had {} nm. Their offsets hold after binning, but "
            "not under another objective or zoom. {}".format(*sizes, _REMEDY)
        )
    extent, tolerance = pixel * channel.shape[1:], _MAX_ERROR_IN_PIXELS * pixel
    # A crop may lie anywhere in the larger field, which matters as far as the offsets vary over it.
    leeway = abs(extent - np.multiply(stack.pixel, stack.shape[1:])) / 2
    if ((error := abs(registration.matrix[1:, 1:]) @ leeway) > tolerance).any():
        return (
            "has {} × {} pixels, but the beads had {} × {}. ".format(
                *channel.shape[1:], *stack.shape[1:]
            )
            + "The two fields are taken to have one centre. If they do not, the colours may stay up to "
            f"{1e3 * error.max():.0f} nm apart. {_REMEDY}"
        )
    corners = extent / 2 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    if ((error := registration.errors_at(corners)[:, 1:]) > tolerance).any():
        remedy = "Record more beads, spread over the whole field."
        return f"is aligned only to ± {1e3 * error.max():.0f} nm in its corners. {remedy}"
    return registration.note and f"may be misaligned. {registration.note}"
