"""Writers of small test files for formats without a Python writer, built from the published layouts."""

import json
import struct
from xml.etree.ElementTree import Element, SubElement, tostring

import h5py
import numpy as np
import tifffile
import zarr

OME = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def distinct_voxels(*leading, plane=(6, 8)):
    """Return voxels that all differ, so that any mix-up of axes shows."""
    shape = (*leading, *plane)
    return np.arange(1, np.prod(shape) + 1, dtype=np.uint16).reshape(shape)


def write_pages(path, planes, descriptions=None, first_tags=()):
    """Write a TIFF with no metadata but the given descriptions, and tags for its first page."""
    with tifffile.TiffWriter(path) as file:
        for k, plane in enumerate(planes):
            text = descriptions[k] if descriptions and k < len(descriptions) else None
            file.write(plane, description=text, metadata=None, extratags=() if k else first_tags)
    return path


def ome_xml(*parts, uuid=None):
    uuid_text = f' UUID="urn:uuid:{uuid}"' if uuid else ""
    return f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{OME}"{uuid_text}>{"".join(parts)}</OME>'


def ome_image(pixels_children="<TiffData/>", image_children="", order="XYZCT", **attributes):
    values = {"SizeX": 8, "SizeY": 6, "SizeZ": 1, "SizeC": 1, "SizeT": 1} | attributes
    text = " ".join(f'{key}="{value}"' for key, value in values.items())
    pixels = f'<Pixels DimensionOrder="{order}" Type="uint16" {text}>{pixels_children}</Pixels>'
    return f"<Image>{image_children}{pixels}</Image>"


def write_dv(path, planes, order="<", stage=(), title=b"", **counts):
    header, (count, height, width) = bytearray(1024), planes.shape
    extension = np.zeros((len(stage), 40), order + "f4")
    extension[:, 12], extension[:, 18] = stage, 490
    for offset, form, *values in [
        (0, "4i", width, height, count, 6),
        (40, "3f", 0.065, 0.08, 0.25),
        (92, "ih", extension.nbytes, -16224),
        (128, "2h", 8, 32),
        (160, "2h", 100 * ("panels" in counts), 10003),
        (180, "2h", counts.get("times", 1), counts.get("sequence", 0)),
        (196, "3h", counts.get("channels", 1), 525, 632),
        (224, "80s", title),
        (880, "i", counts.get("panels", 0)),
    ]:
        struct.pack_into(order + form, header, offset, *values)
    path.write_bytes(header + extension.tobytes() + planes[:, ::-1].astype(order + "u2").tobytes())
    return path


def write_lif(path, *images, settings=None):
    """Write a Leica file. An image is a name, voxels, and (DimID, length in m) per axis in C order."""
    root = Element("LMSDataContainerHeader", Version="2")
    project = SubElement(root, "Element", Name="project")
    SubElement(SubElement(project, "Data"), "Experiment")
    children, blocks = SubElement(project, "Children"), []
    for number, (name, voxels, axes) in enumerate(images):
        element = SubElement(children, "Element", Name=name)
        image = SubElement(SubElement(element, "Data"), "Image")
        if settings:
            attachment = SubElement(image, "Attachment", Name="HardwareSetting")
            SubElement(attachment, "ATLConfocalSettingDefinition", settings)
        description = SubElement(image, "ImageDescription")
        channel = dict.fromkeys(("DataType", "ChannelTag", "Min", "IsLUTInverted"), "0")
        channel |= dict.fromkeys(("Unit", "LUTName", "NameOfMeasuredQuantity"), "")
        channel |= {"Resolution": "16", "Max": "65535", "BytesInc": "0", "BitInc": "0"}
        SubElement(SubElement(description, "Channels"), "ChannelDescription", channel)
        dimensions = SubElement(description, "Dimensions")
        for (kind, length), count, step in zip(axes, voxels.shape, voxels.strides, strict=True):
            values = {"DimID": kind, "NumberOfElements": count, "Length": length, "BytesInc": step}
            values |= {"Origin": 0, "Unit": "m", "BitInc": 0}
            SubElement(dimensions, "DimensionDescription", {k: str(v) for k, v in values.items()})
        SubElement(element, "Memory", Size=str(voxels.nbytes), MemoryBlockID=f"B{number}")
        head = struct.pack("<2IBQBI", 112, 18, 42, voxels.nbytes, 42, 2)
        blocks.append(head + f"B{number}".encode("utf-16-le") + voxels.tobytes())
    text = tostring(root, "unicode").encode("utf-16-le")
    head = struct.pack("<2IBI", 112, len(text) + 5, 42, len(text) // 2)
    path.write_bytes(b"".join([head, text, *blocks]))
    return path


def write_czi(path, planes, metadata="", nominal=None, compression=0):
    """Write a Zeiss file whose planes claim the shape `nominal`, whatever shape is stored."""

    def segment(kind, content):
        size = -(-len(content) // 32) * 32
        return struct.pack("<16s2q", kind, size, size) + content.ljust(size, b"\0")

    body, directory = bytearray(), bytearray(struct.pack("<i", len(planes)).ljust(128, b"\0"))
    for z, plane in enumerate(planes):
        entry = struct.pack("<2siq2i6xi", b"DV", 1, 544 + len(body), 0, compression, 3)
        sizes = zip(nominal or plane.shape, plane.shape, strict=True)
        for axis, start, (size, stored) in [
            (b"Z", z, (1, 1)),
            *zip((b"Y", b"X"), (0, 0), sizes, strict=True),
        ][::-1]:
            entry += struct.pack("<4s2ifi", axis, start, size, 0, stored)
        directory += entry
        head = struct.pack("<8xq", plane.nbytes) + entry
        body += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + plane.tobytes())
    offsets = [544 + len(body)]
    body += segment(b"ZISRAWDIRECTORY", bytes(directory))
    offsets.append(544 + len(body))
    text = f"<ImageDocument><Metadata>{metadata}</Metadata></ImageDocument>".encode()
    body += segment(b"ZISRAWMETADATA", struct.pack("<i", len(text)).ljust(256, b"\0") + text)
    head = struct.pack("<i48x2q", 1, *offsets).ljust(512, b"\0")
    path.write_bytes(segment(b"ZISRAWFILE", head) + body)
    return path


def write_lsm(path, planes):
    count, height, width = planes.shape
    info = bytearray(512)
    struct.pack_into("<I9i", info, 0, 0x0400494C, 512, width, height, count, 1, 1, 2, 4, 4)
    struct.pack_into("<3d", info, 40, 65e-9, 80e-9, 250e-9)
    with tifffile.TiffWriter(path) as file:
        for k, plane in enumerate(planes):
            file.write(plane, metadata=None, extratags=[(34412, 1, 512, bytes(info), True)][k:])
            thumbnail = {"photometric": "rgb", "planarconfig": "separate", "subfiletype": 1}
            file.write(np.ones((3, 4, 4), np.uint8), metadata=None, **thumbnail)
    return path


def write_stk(path, planes, step=250):
    """Write a MetaMorph stack: one page, followed by the other planes raw. The z `step` is in nm."""
    count, height, width = planes.shape
    per_plane = struct.pack("<6I", step, 1000, 2460000, 0, 2460000, 0) * count
    values = struct.pack("<4I", 65, 1000, 80, 1000) + struct.pack("<I", 3) + b"um\0\0"
    offset = 8 + planes.nbytes
    general_tags = struct.pack("<8I", 3, 1, 4, offset, 5, offset + 8, 6, offset + 16)
    simple_tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: 8, 278: height}
    tags = [(code, 4, 1, value) for code, value in (simple_tags | {279: planes[0].nbytes}).items()]
    tags += [
        (33628, 4, 4, offset + len(values)),
        (33629, 5, count, offset + len(values + general_tags)),
    ]
    tag_data = values + general_tags + per_plane
    directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<2H2I", *tag) for tag in tags)
    head = b"II*\0" + struct.pack("<I", offset + len(tag_data))
    path.write_bytes(head + planes.tobytes() + tag_data + directory + bytes(4))
    return path


def metaseries_description(z, illumination="GFP"):
    values = {"z-position": z, "_IllumSetting_": illumination, "_MagNA_": 1.4}
    values |= {"spatial-calibration-x": 0.065, "spatial-calibration-y": 0.08}
    values |= {"spatial-calibration-units": "um", "spatial-calibration-state": "on"}
    rows = (f'<prop id="{key}" type="string" value="{value}"/>' for key, value in values.items())
    return f"<MetaData><PlaneInfo>{''.join(rows)}</PlaneInfo></MetaData>"


def write_imaris(path, volumes):
    """Write (t, c, z, y, x) volumes as an Imaris pyramid of two padded levels."""

    def set_character_arrays(group, **texts):
        group.attrs.update({k: np.frombuffer(str(v).encode(), "S1") for k, v in texts.items()})

    sizes = dict(zip("ZYX", volumes.shape[2:], strict=True))
    with h5py.File(path, "w") as file:
        for t, c in np.ndindex(volumes.shape[:2]):
            for level in (0, 1):
                group = file.create_group(
                    f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
                )
                group["Data"] = np.pad(volumes[t, c, :: level + 1], [(0, 3)] * 3)
                set_character_arrays(
                    group, **{f"ImageSize{axis}": size for axis, size in sizes.items()}
                )
            group = file.require_group(f"DataSetInfo/Channel {c}")
            set_character_arrays(
                group, Name=f"dye {c}", LSMEmissionWavelength=f"{500 + 100 * c}-{540 + 100 * c}"
            )
        extents = np.array(volumes.shape[:1:-1]) * (0.065, 0.08, 0.25)
        image = file.create_group("DataSetInfo/Image")
        set_character_arrays(image, Unit="um", NumericalAperture=1.4, **sizes)
        for i, extent in enumerate(extents):
            set_character_arrays(image, **{f"ExtMin{i}": 10, f"ExtMax{i}": 10 + extent})
    return path


def write_bigdataviewer(path, volumes):
    """Write (t, c, z, y, x) volumes as an HDF5 file, and the XML that describes it to `path`."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        for t, c in np.ndindex(volumes.shape[:2]):
            file.require_group(f"s{c:02}").require_dataset("resolutions", (2, 3), float)
            for level in (0, 1):
                file[f"t{t:05}/s{c:02}/{level}/cells"] = volumes[t, c, :: level + 1].view(np.int16)
    voxel = "<voxelSize><unit>micrometer</unit><size>0.065 0.08 0.25</size></voxelSize>"
    setups = "".join(
        f"<ViewSetup><id>{c}</id>{voxel}<attributes><channel>{c}</channel></attributes></ViewSetup>"
        for c in range(volumes.shape[1])
    )
    loader = f'<ImageLoader format="bdv.hdf5"><hdf5>{path.stem}.h5</hdf5></ImageLoader>'
    sequence = (
        f"<SequenceDescription>{loader}<ViewSetups>{setups}</ViewSetups></SequenceDescription>"
    )
    path.write_text(f"<SpimData>{sequence}</SpimData>")
    return path


def write_matlab_7_3(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["stack"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def write_ome_zarr(path, voxels, axes=None, scale=None, separator="/", **array):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    encoding = {"name": "v2", "separator": separator}
    group.create_array("0", data=voxels, chunk_key_encoding=encoding, **array)
    steps = {"coordinateTransformations": [{"type": "scale", "scale": scale}]} if scale else {}
    pyramid = {"datasets": [{"path": "0"} | steps]} | ({"axes": axes} if axes else {})
    group.attrs["multiscales"] = [pyramid]
    return path


def edit_json(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
