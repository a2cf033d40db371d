"""Reading the TIFFs of acquisition programs: Zeiss LSM, MetaMorph, Micro-Manager and ScanImage.

Each reader returns an `ImageSource`, which describes an image without reading it. Besides Z, Y, X, T and
C, its axes may be W (wavelength), Q (unnamed) or O (named as anything else). Voxel sizes, optics and
z positions are recorded with the name of the header that gave them, which messages quote.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffPage, read_ndtiff_index

from ..._frames import flat_index, frame_reader
from ..._source import ChannelMetadata, ImageSource, ZPositions
from ..._units import finite_or_none
from ..._vocabulary import as_string, iso_time, medium_index, na_from_name
from ._container import path_of, source_from_pages, source_from_series

_METASERIES_PROPERTY = re.compile(r'<(?:custom-)?prop id="([^"]*)" type="[^"]*" value="([^"]*)"')
_MICROMANAGER_PLANE_TAG = 51123
_SCANIMAGE_SETTING = re.compile(r"^\s*(?:state|SI|scanimage)\.([\w.]+)\s*=(.*)$", re.MULTILINE)
_MATLAB_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?|Inf")


def lsm_source(tiff: TiffFile) -> ImageSource:
    # Every second page is a thumbnail, and tifffile puts those into its second series.
    source, header = source_from_series(tiff, tiff.series[0]), tiff.lsm_metadata or {}
    if header.get("SpectralScan"):
        source.axes = source.axes.replace("C", "W")
    z, y, x = (header.get(f"VoxelSize{axis}") for axis in "ZYX")
    source.add_numbers("the LSM header", "m", z=z if header["DimensionZ"] > 1 else None, y=y, x=x)
    # These entries are mere file offsets if the file lacks the tables to which they point.
    tables = map(header.get, ("ChannelColors", "ScanInformation"))
    colours, scan = (table if isinstance(table, dict) else {} for table in tables)
    names = colours.get("ColorNames") or [""] * min(int(header["DimensionChannels"]), 1024)
    source.channels = [ChannelMetadata(str(name)) for name in names]
    objective = scan.get("Objective", "")
    na, n_immersion = na_from_name(objective), medium_index(objective)
    source.add_numbers("the objective's name", na=na, n_immersion=n_immersion)
    source.add_labels(objective=objective)
    return source


def stk_source(tiff: TiffFile) -> ImageSource:
    """Describe a stack in STK, the older format of MetaMorph."""
    tags, source = tiff.stk_metadata or {}, source_from_series(tiff, tiff.series[0])
    if (count := tags["NumberPlanes"]) > 1:
        steps = np.asarray(tags["ZDistance"], float)
        # STK's "wavelength" is the illuminator's setting, which only serves to tell channels apart.
        settings = [f"{w:g}" for w in np.nan_to_num(tags.get("Wavelengths", np.zeros(count)))]
        source = _group_by_illumination(source, source.axes[0], settings, [None] * count)
        if source.axes[1] == "Z" and len(source.channels) <= 1 and np.ptp(steps) == 0:
            source.add_numbers("MetaMorph's tags", z=steps[0])
        elif source.axes[1] == "Z" and len(source.channels) <= 1:
            z = [finite_or_none(position) for position in np.cumsum(steps)]
            # `ZPositions` takes a function from an image index to z, and the µm per unit of that z.
            source.positions = ZPositions(lambda index: z[index[1]], 1.0, "MetaMorph's tags")
    if tags.get("SpatialCalibration", 1):
        y, x, unit = (tags.get(key) for key in ("YCalibration", "XCalibration", "CalibrationUnits"))
        source.add_numbers("MetaMorph's tags", as_string(unit), y=y, x=x)
    return source


def metaseries_source(tiff: TiffFile) -> ImageSource:
    """Describe a stack in MetaSeries, the newer format of MetaMorph, with properties on each page."""
    texts = (tiff.pages.get(i).aspage().description for i in range(len(tiff.pages)))
    pages = [dict(_METASERIES_PROPERTY.findall(text)) for text in texts]
    z = [finite_or_none(page.get("z-position", page.get("Z"))) for page in pages]
    settings = [page.get("_IllumSetting_") or page.get("wavelength", "") for page in pages]
    # If the focus did not move, the planes are a time series.
    axis = "T" if len(set(z)) <= len(set(settings)) and None not in z else "Q"
    source = _group_by_illumination(source_from_pages(tiff, "Q", (len(pages),)), axis, settings, z)
    first, header = pages[0], "MetaMorph's description"
    if first.get("spatial-calibration-state", "on") == "on":
        y, x = first.get("spatial-calibration-y"), first.get("spatial-calibration-x")
        source.add_numbers(header, first.get("spatial-calibration-units"), y=y, x=x)
    source.add_numbers(header, na=first.get("_MagNA_"), n_immersion=first.get("_MagRI_"))
    acquired = iso_time(first.get("acquisition-time-local"))
    source.add_labels(objective=first.get("_MagSetting_"), acquired=acquired)
    return source


def _group_by_illumination(
    planes: ImageSource, axis: str, settings: list[str], z: Sequence[float | None]
) -> ImageSource:
    """Split a sequence of planes into a channel per illumination setting, each running along `axis`."""
    planes_by_setting: dict[str, list[int]] = {}
    for number, setting in enumerate(settings):
        planes_by_setting.setdefault(setting, []).append(number)
    equal_counts = len({len(numbers) for numbers in planes_by_setting.values()}) == 1
    groups = list(planes_by_setting.values()) if equal_counts else [list(range(len(settings)))]
    shape = (len(groups), len(groups[0]), *planes.shape[1:])
    whole_plane = (slice(None),) * (len(shape) - 2)
    # The first 2 axes select a plane: `i[0]` is the channel, and `i[1]` the plane within it.
    read = frame_reader(shape, 2, lambda i: planes.read((groups[i[0]][i[1]], *whole_plane)))
    # With one plane for each setting, the file is a spectrum.
    axes = ("W" if shape[1] == 1 else "C") + axis + planes.axes[1:]
    source = ImageSource(axes, shape, planes.dtype, read)
    source.positions = ZPositions(lambda i: z[groups[i[0]][i[1]]], 1.0, "MetaMorph's positions")
    if not equal_counts:  # An `axes_error` stops the reading until the user names the axes.
        source.axes_error = "has unequal numbers of planes under several illuminations"
    elif len(groups) > 1:
        source.channels = [ChannelMetadata(setting) for setting in planes_by_setting]
    return source


def is_micromanager(tiff: TiffFile) -> bool:
    return bool(tiff.is_mmstack or tiff.is_ndtiff)


def micromanager_source(tiff: TiffFile) -> ImageSource:
    """Describe a set of Micro-Manager's MMStack or NDTiff files without OME-XML, by its own index."""
    series, folder = tiff.series[0], path_of(tiff).parent
    source = source_from_series(tiff, series)
    if series.kind not in ("mmstack", "ndtiff"):
        source.axes_error = "is from Micro-Manager, but its index (such as NDTiff.index) is missing"
    elif series.kind == "ndtiff":
        # Acquisition scripts name their own axes, and tifffile reports those as unnamed.
        source.axes = source.axes.replace("Q", "O")
        entries = list(read_ndtiff_index(folder / "NDTiff.index"))
        source.files = sorted({folder / file_name for _, file_name, *_ in entries})
        names = dict.fromkeys(indices.get("channel") for indices, *_ in entries)
        source.channels = [ChannelMetadata(name) for name in names if isinstance(name, str)]
    else:
        names = _micromanager_summary(tiff).get("ChNames", ())
        source.channels = [ChannelMetadata(str(name)) for name in names]
        source.files = sorted({path_of(page.parent) for page in series if page is not None})
    return source


def _micromanager_summary(tiff: TiffFile) -> dict[str, Any]:
    summary = (tiff.micromanager_metadata or {}).get("Summary") if is_micromanager(tiff) else None
    return summary if isinstance(summary, dict) else {}


def add_micromanager_metadata(source: ImageSource, tiff: TiffFile) -> None:
    """Use the JSON that Micro-Manager writes for the whole acquisition and for the first plane."""
    summary = _micromanager_summary(tiff)
    plane = tiff.pages.first.tags.valueof(_MICROMANAGER_PLANE_TAG)
    plane = plane if isinstance(plane, dict) else {}
    pixel = summary.get("PixelSize_um") or plane.get("PixelSizeUm") or plane.get("PixelSize_um")
    source.add_numbers("Micro-Manager's metadata", z=summary.get("z-step_um"), y=pixel, x=pixel)
    source.add_labels(acquired=iso_time(summary.get("StartTime") or plane.get("ReceivedTime")))
    z = finite_or_none(plane.get("ZPositionUm", plane.get("ZPosition_um_Intended")))
    if z is not None and source.positions is None and len(source.shape) == 2:
        source.positions = ZPositions(lambda _: z, 1.0, "Micro-Manager's positions")


def scanimage_settings(page: TiffPage) -> dict[str, list[float]]:
    """Return the numbers of ScanImage's settings, keyed by the last one and two parts of each name."""
    header, settings = f"{page.description}\n{page.software}".replace("\r", "\n"), {}
    for name, text in _SCANIMAGE_SETTING.findall(header):
        words = _MATLAB_NUMBER.findall(text.replace("true", " 1 ").replace("false", " 0 "))
        numbers = [float(word) for word in words]
        settings[".".join(name.split(".")[-2:])] = numbers
        settings.setdefault(name.split(".")[-1], numbers)
    return settings


def scanimage_source(tiff: TiffFile, settings: dict[str, list[float]]) -> ImageSource:
    """Describe a file of ScanImage 3 or later. Pages run through channels, frames, slices, volumes."""

    def setting(*names: str, default: float = 0) -> float:
        """Return a setting that has had several names in the versions of ScanImage."""
        values = (finite_or_none(settings[name][0]) for name in names if settings.get(name))
        return next((value for value in values if value is not None), default)

    saved = settings.get("channelSave") or settings.get("channelsSave")  # The channels' numbers.
    saved = saved or [c for c in range(1, 5) if setting(f"savingChannel{c}")]
    channels = max(len(saved) or int(setting("numberOfChannelsSave")), 1)
    fast_z = setting("hFastZ.enable", "fastZEnable")
    slices = int(setting("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices"))
    slices = max(slices, 1) if setting("hStackManager.enable", default=1) or fast_z else 1
    frames = setting("framesPerSlice", "acqNumFrames", "numberOfFrames", default=1)
    averaged = setting("logAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave", default=1)
    if setting("acq.averaging") and "numAvgFramesSave" not in settings:
        averaged = frames
    frames = 1 if fast_z or slices == 1 else max(int(frames // max(averaged, 1)), 1)
    frames_per_volume = slices * frames
    if fast_z and slices > 1:
        # A fast z scan also records frames while the focus flies back, and those belong to no slice.
        flyback = int(setting("numDiscardFlybackFrames", "fastZNumDiscardFrames"))
        with_flyback = int(setting("numFramesPerVolumeWithFlyback", default=slices + flyback))
        frames_per_volume = max(with_flyback, slices)

    total_frames, remainder = divmod(len(tiff.pages), channels)
    volumes = (total_frames + frames_per_volume - slices * frames) // frames_per_volume
    if remainder or not volumes:
        source = source_from_pages(tiff, "Q", (len(tiff.pages),))
        source.axes_error = (
            f"has {len(tiff.pages)} pages, too few for the {slices} slices of {frames} frames in "
            f"{channels} channels that ScanImage planned: the scan stopped early"
        )
        return source

    def page_number(index: tuple[int, ...]) -> int:
        frame = index[0] * frames_per_volume + flat_index(index[1:3], (slices, frames))
        return frame * channels + index[3]

    source = source_from_pages(tiff, "TZTC", (volumes, slices, frames, channels), page_number)
    source.channels = [ChannelMetadata(f"Channel {c:g}") for c in saved]
    if slices > 1:
        step = setting("actualStackZStepSize", "stackZStepSize", "zStepSize")
        source.add_numbers("ScanImage's header", z=step)
    if len(z := [finite_or_none(position) for position in settings.get("zs", ())]) == slices:
        source.positions = ZPositions(lambda index: z[index[1]], 1.0, "ScanImage's positions")
    return source
