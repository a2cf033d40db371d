"""Reading a Nikon ND2 file as an `ImageSource`: its axes, metadata and a function that reads voxels."""

import contextlib
import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._frames import flat_index, frame_reader, missing_data_error
from .._source import ChannelMetadata, ImageSource, damage_error, import_optional
from .._units import positive_or_none
from .._vocabulary import find_modality, iso_time, wavelength_um

if TYPE_CHECKING:
    from nd2 import ND2File

_AXIS_LETTERS = str.maketrans({"P": "M", "U": "O"})
"""The nd2 package calls stage positions P and unknown axes U. In diffpsf, they are M and O."""
_JULIAN_DAY_OF_1970 = 2440587.5


@contextlib.contextmanager
def open_nd2(path: Path) -> Iterator[list[ImageSource]]:
    nd2 = import_optional("nd2", format_name="ND2")
    if not nd2.is_supported_file(path):
        raise damage_error(path, "it has no ND2 header")
    with nd2.ND2File(path) as file:
        dims, shape = list(file.sizes), tuple(file.shape)
        # A frame holds all channels (C) and colour samples (S) of a plane. Outer axes index frames.
        n_outer = len([dim for dim in dims if dim not in tuple("CYXS")])

        def refuse_missing_frame(index: int = 0) -> np.ndarray:
            raise missing_data_error(path, f"frame {index + 1}")

        # The nd2 package returns zeros for a missing frame, and has no option to raise an error.
        file._rdr._missing_frame = refuse_missing_frame  # `_rdr` is its private reader.
        read = frame_reader(shape, n_outer, lambda i: file.read_frame(flat_index(i, shape)).copy())
        source = ImageSource("".join(dims).translate(_AXIS_LETTERS), shape, file.dtype, read)
        add_nd2_metadata(source, file)
        yield [source]


def add_nd2_metadata(source: ImageSource, file: "ND2File") -> None:
    """Give `source` its voxel size and optics (citing their place in the file), labels and channels."""
    channels = getattr(file.metadata, "channels", None) or []
    z_loop = next((loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"), None)
    z = None
    if channels:
        volume, optics = channels[0].volume, channels[0].microscope
        pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        x, y, z = (size if calibrated else None for size, calibrated in pairs)
        na, index = optics.objectiveNumericalAperture, optics.immersionRefractiveIndex
        source.add_numbers("the ND2 header", y=y, x=x, na=na, n_immersion=index)
        source.add_labels(objective=optics.objectiveName)
    if z_loop:
        # Older files record the z step only in the parameters of their acquisition loop.
        step = positive_or_none(abs(z_loop.stepUm or 0)) or positive_or_none(z) or 0
        source.add_numbers("the ND2's z loop", z=step if z_loop.bottomToTop else -step)
    source.channels = [
        ChannelMetadata(
            name=c.channel.name,
            emission=wavelength_um(c.channel.emissionLambdaNm),
            excitation=wavelength_um(c.channel.excitationLambdaNm),
            modality=find_modality(*c.microscope.modalityFlags),
        )
        for c in channels
    ]
    # Many files have no valid time stamp. Legacy files give their metadata as a dict, without a time.
    with contextlib.suppress(AttributeError, LookupError, OverflowError, ValueError):
        if not isinstance(frame := file.frame_metadata(0), dict):
            days = frame.channels[0].time.absoluteJulianDayNumber - _JULIAN_DAY_OF_1970
            start = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(days)
            source.add_labels(acquired=iso_time(start.isoformat()))
