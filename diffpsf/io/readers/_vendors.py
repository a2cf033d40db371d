"""Reading Nikon's ND2, Zeiss's CZI, Leica's LIF and DeltaVision's DV."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._types import Foreign
from .._source import IMMERSIONS, Source, by_frames, need, positive, truncated
from .._units import in_microns


def _letters(dims: Foreign, known: dict[str, str]) -> str:
    return "".join(known.get(d, d if d in tuple("ZYXTCMS") else "Q") for d in dims)


@contextlib.contextmanager
def open_nd2(path: Path) -> Iterator[list[Source]]:
    with need("nd2", "ND2").ND2File(path) as file:
        dims, shape = list(file.sizes), tuple(file.shape)
        leading = len([d for d in dims if d not in tuple("CYXS")])

        def frame(at: tuple[int, ...]) -> np.ndarray:
            return file.read_frame(int(np.ravel_multi_index(at, shape[:leading])) if at else 0)

        source = Source(
            _letters(dims, {"P": "M"}), shape, file.dtype, by_frames(shape, leading, frame)
        )
        if channels := getattr(file.metadata, "channels", None):
            volume, optics = channels[0].volume, channels[0].microscope
            x, y, z = (
                in_microns(size, "um") if calibrated else None
                for size, calibrated in zip(
                    volume.axesCalibration, volume.axesCalibrated, strict=True
                )
            )
            scans = [loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"]
            z = None if not (z and scans) else z if scans[0].bottomToTop else -z
            source.spacing = (z, y, x)
            source.na = positive(optics.objectiveNumericalAperture)
            source.n_immersion = positive(optics.immersionRefractiveIndex)
            source.wavelengths = [in_microns(c.channel.emissionLambdaNm, "nm") for c in channels]
            source.channel_names = [c.channel.name for c in channels]
        yield [source]


@contextlib.contextmanager
def open_czi(path: Path) -> Iterator[list[Source]]:
    with need("czifile", "CZI").CziFile(path) as file:
        # Subblocks are the one level at which all releases of czifile agree. Each tile is a scene.
        tiles: dict[tuple, dict[tuple, Foreign]] = {}
        for entry in file.filtered_subblock_directory:
            if tuple(entry.shape) == tuple(entry.stored_shape):
                names = getattr(entry, "dims", None) or entry.axes
                start = dict(zip(names[:-1], entry.start, strict=False))
                plane = tuple(int(start.pop(axis, 0)) for axis in "TCZ")
                tile = (
                    getattr(entry, "scene_index", 0),
                    entry.mosaic_index or 0,
                    start.get("S", 0),
                )
                others = tuple(v for axis, v in start.items() if axis not in "YXS")
                tiles.setdefault((*tile, others), {})[plane] = entry
        root = ElementTree.fromstring(file.metadata())
        yield [_czi_source(path, file, tiles[tile], root) for tile in sorted(tiles)]


def _czi_source(path: Path, file: Foreign, planes: dict[tuple, Foreign], root: Foreign) -> Source:
    first, low = next(iter(planes.values())), np.min(list(planes), axis=0)
    shape = (*(np.max(list(planes), axis=0) - low + 1).tolist(), *map(int, first.shape[-3:]))

    def frame(at: tuple[int, ...]) -> np.ndarray:
        if (entry := planes.get(tuple((low + at).tolist()))) is None:
            raise truncated(path, "some of its planes are missing")
        old = hasattr(entry, "data_segment")
        return (entry.data_segment() if old else entry.read_segment_data(file)).data()

    z, y, x = (
        in_microns(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "ZYX"
    )
    lens = ".//Information/Instrument/Objectives/Objective/"
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    index = root.findtext(lens + "ImmersionRefractiveIndex")
    return Source(
        "TCZYXS",
        shape,
        np.dtype(first.dtype).base,
        by_frames(shape, 3, frame),
        spacing=(z, y, x),
        na=positive(root.findtext(lens + "LensNA")),
        n_immersion=positive(index or root.findtext(".//ObjectiveSettings/RefractiveIndex")),
        wavelengths=[in_microns(c.findtext("EmissionWavelength"), "nm") for c in channels],
        channel_names=[channel.get("Name", "") for channel in channels],
    )


@contextlib.contextmanager
def open_lif(path: Path) -> Iterator[list[Source]]:
    with need("liffile", "LIF").LifFile(path) as file:
        yield [_lif_source(image) for image in file.images if not image.is_flim]


def _lif_source(image: Foreign) -> Source:
    dims, shape = list(image.dims), tuple(image.shape)
    leading = len(dims) - 2 - (dims[-1] == "S")

    def frame(at: tuple[int, ...]) -> np.ndarray:
        return image.frame(**dict(zip(dims, at, strict=False)))

    z, y, x = (
        in_microns(np.diff(image.coords[axis]).mean(), "m")
        if image.sizes.get(axis, 1) > 1
        else None
        for axis in "ZYX"
    )

    def setting(name: str) -> float | None:
        found = (positive(element.get(name)) for element in image.xml_element.iter())
        return next(filter(None, found), None)

    return Source(
        _letters(dims, {}),
        shape,
        image.dtype,
        by_frames(shape, leading, frame),
        image.name,
        (z, y, x),
        setting("NumericalAperture"),
        setting("RefractionIndex"),
    )


@contextlib.contextmanager
def open_dv(path: Path) -> Iterator[list[Source]]:
    with need("mrc", "DV").DVFile(path) as file:
        header, voxel = file.hdr, file.voxel_size
        z, y, x = (in_microns(f"{size:.6g}", "um") for size in (voxel.z, voxel.y, voxel.x))
        lens = need("mrc.lenses", "DV").D.get(header.lens_num, {})
        yield [
            Source(
                file.axes,
                tuple(file.shape),
                file.dtype,
                lambda index: np.array(file.data[index]),
                spacing=(z, y, x),
                na=positive(lens.get("lensNA")),
                n_immersion=IMMERSIONS.get(lens.get("immersion")),
                wavelengths=[in_microns(getattr(header, f"wave{i}"), "nm") for i in range(1, 6)],
            )
        ]
