"""Nikon's ND2."""

import contextlib
import datetime
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._types import Foreign
from .._source import Channel, Source, by_frames, flat_index, need, never_recorded, truncated
from .._units import positive
from .._vocabulary import light, modality, moment

_LETTERS = str.maketrans("PU", "MO")
_JULIAN_1970 = 2440587.5


@contextlib.contextmanager
def open_nd2(path: Path) -> Iterator[list[Source]]:
    nd2 = need("nd2", "ND2")
    if not nd2.is_supported_file(path):
        raise truncated(path, "it has no ND2 header")
    with nd2.ND2File(path) as file:
        dims, shape = list(file.sizes), tuple(file.shape)
        leading = len([dim for dim in dims if dim not in tuple("CYXS")])

        def absent(index: int = 0) -> np.ndarray:
            raise never_recorded(path, f"frame {index + 1}")

        # The library gives zeros for a frame that is not there, and has no switch for that.
        file._rdr._missing_frame = absent
        read = by_frames(shape, leading, lambda at: file.read_frame(flat_index(at, shape)).copy())
        source = Source("".join(dims).translate(_LETTERS), shape, file.dtype, read)
        describe(source, file)
        yield [source]


def describe(source: Source, file: Foreign) -> None:
    channels = getattr(file.metadata, "channels", None) or []
    scan = next((loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"), None)
    x = y = z = None
    if channels:
        volume, optics = channels[0].volume, channels[0].microscope
        pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        x, y, z = (size if calibrated else None for size, calibrated in pairs)
        na, index = optics.objectiveNumericalAperture, optics.immersionRefractiveIndex
        source.state("the ND2 header", y=y, x=x, na=na, n_immersion=index)
        source.label(objective=optics.objectiveName)
    if scan:
        # Older files have the step in their loop only.
        step = positive(abs(scan.stepUm or 0)) or positive(z) or 0
        source.state("the ND2's z loop", z=step if scan.bottomToTop else -step)
    source.channels = [
        Channel(
            c.channel.name,
            light(c.channel.emissionLambdaNm),
            light(c.channel.excitationLambdaNm),
            modality(*c.microscope.modalityFlags),
        )
        for c in channels
    ]
    # Many files have no clock, or no valid one.
    with contextlib.suppress(AttributeError, LookupError, OverflowError, ValueError):
        days = file.frame_metadata(0).channels[0].time.absoluteJulianDayNumber - _JULIAN_1970
        start = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(days)
        source.label(acquired=moment(start.isoformat()))
