"""What is known about one channel of an image, and which colour of a bead fit belongs to it."""

from typing import NamedTuple

from .._types import PartialSpacing, Spacing
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..imaging._convolve import Shape
from ..io._source import ChannelMetadata
from ..io._volumes import VolumeSeries
from ..optics._grid import as_spacing

WAVELENGTH_TOLERANCE = 0.03  # Wavelengths that differ by less than this fraction are one colour.


class ChannelDescription(NamedTuple):
    """Everything that is known about one channel of an array or a file, except for its voxel values."""

    image_name: str
    shape: Shape
    spacing: PartialSpacing  # (dz, dy, dx) in µm, with None for a step that is not known
    metadata: ChannelMetadata
    number: int = 0
    is_one_of_several: bool = False

    @classmethod
    def all_in(cls, volumes: VolumeSeries) -> list["ChannelDescription"]:
        name, several = volumes.path.name, len(volumes.channels) > 1
        channels = zip(volumes.header.channels, volumes.channels, strict=True)
        return [cls(name, volumes.shape, volumes.spacing, *pair, several) for pair in channels]

    @property
    def title(self) -> str:
        return f"Channel {self.number} of {self.image_name}"

    def checked_spacing(self) -> Spacing:
        return complete_spacing(self.spacing, self.shape[0] == 1, self.image_name)

    def index_in(self, fits: ChannelFit[FitResult | BeadWidths]) -> int:
        """Return the index of the fit with the nearest wavelength, or else with the channel's number."""
        own = fits.numbers.index(self.number) if self.number in fits.numbers else None
        if self.metadata.emission and fits.channels[0].modality.name != "two-photon":
            nearest = fits.nearest(self.metadata.emission)
            # Two cameras may record one colour, and then only their numbers tell them apart.
            colours = [float(fit.microscope.wavelength) for fit in fits.channels]
            return own if own is not None and colours[own] == colours[nearest] else nearest
        if own is None:
            raise ValueError(
                f"{self.title} states no wavelength, and the fit has no channel {self.number}. "
                "Pick another with `channel=`. To deconvolve, one channel's folder can be the PSF."
            )
        return own


def complete_spacing(
    spacing: PartialSpacing, single_plane: bool, name: str, remedy: str = "Give it with `spacing=`."
) -> Spacing:
    """Return the checked (dz, dy, dx) of the image called `name`. A single plane needs no z step."""
    steps = (1.0 if single_plane else spacing[0], *spacing[1:])
    if None in steps:
        raise ValueError(f"Missing voxel size in {name}. {remedy}")
    dz, dy, dx = as_spacing(steps)
    assert dz is not None
    return dz, dy, dx
