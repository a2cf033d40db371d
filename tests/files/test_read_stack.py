"""`read_stack` returns the same stack from every common format, and refuses damaged files."""

import json
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

import diffpsf as dp
from diffpsf.io import _stack

from .synthetic import write_matlab_7_3

STACK = np.random.default_rng(0).integers(100, 4000, (12, 20, 24)).astype(np.uint16)
SPACING, UNKNOWN = (0.25, 0.08, 0.065), (None, None, None)
RESOLUTION = (1 / 0.065, 1 / 0.08)


def imagej(unit="um", scale=1, axes="ZYX", **options):
    meta = {"axes": axes, "unit": unit, "spacing": 0.25 * scale}
    resolution = tuple(r / scale for r in RESOLUTION)
    return lambda path, data: tifffile.imwrite(
        path, data, imagej=True, resolution=resolution, metadata=meta, **options
    )


def ome(unit="µm", scale=1, axes="ZYX", **options):
    meta = {"axes": axes}
    for axis, size in zip("ZYX", SPACING, strict=True):
        meta |= {f"PhysicalSize{axis}": size * scale, f"PhysicalSize{axis}Unit": unit}
    return lambda path, data: tifffile.imwrite(
        path, data, ome=True, photometric="minisblack", metadata=meta, **options
    )


def plain(**options):
    return lambda path, data: tifffile.imwrite(path, data, photometric="minisblack", **options)


def page_by_page(path, data):
    with tifffile.TiffWriter(path) as file:
        for plane in data:
            file.write(plane, metadata=None)


def folder(path, data):
    path.mkdir()
    for k, plane in enumerate(data):
        tifffile.imwrite(path / f"Bead 2_z{k + 1}.TIF", plane)
    (path / "._Bead 2_z1.TIF").write_bytes(b"resource fork")
    (path / "notes.txt").write_text("60x")


def hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["thumbnail"] = data[0]
        file.create_dataset("a/stack", data=data).attrs["element_size_um"] = np.float32(SPACING)


def ome_zarr(version):
    def write(path, data):
        group = zarr.open_group(path, mode="w", zarr_format=version)
        group.create_array("0", data=data[None, None], chunks=(1, 1, 5, 8, 8))
        axes = [{"name": "t"}, {"name": "c"}, *({"name": n, "unit": "nanometer"} for n in "zyx")]
        scale = [{"type": "scale", "scale": [1, 1, 250, 80, 65]}]
        meta = {
            "multiscales": [
                {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": scale}]}
            ]
        }
        group.attrs.update({"ome": meta} if version == 3 else meta)

    return write


TIFFS = {
    "imagej": (imagej(), SPACING),
    "imagej-nm": (imagej("nm", 1000), SPACING),
    "imagej-micron": (imagej("micron"), SPACING),
    "imagej-escaped": (imagej("\\u00B5m"), SPACING),
    "imagej-big-endian": (imagej(byteorder=">"), SPACING),
    "imagej-one-header": (imagej(truncate=True), SPACING),
    "imagej-pixels": (imagej("pixel"), UNKNOWN),
    "ome": (ome(), SPACING),
    "ome-nm": (ome("nm", 1000), SPACING),
    "ome-lzw-bigtiff": (ome(compression="lzw", bigtiff=True), SPACING),
    "plain": (plain(), UNKNOWN),
    "plain-72-dpi": (plain(resolution=(72, 72), resolutionunit="INCH", metadata=None), UNKNOWN),
    "plain-cm": (
        plain(resolution=((10**7, 65), (10**7, 80)), resolutionunit="CENTIMETER"),
        (None, 0.08, 0.065),
    ),
    "plain-zlib-tiled": (plain(compression="zlib", tile=(16, 16), byteorder=">"), UNKNOWN),
    "pages": (page_by_page, UNKNOWN),
    "ours": (lambda path, data: dp.write_stack(path, data, SPACING), SPACING),
    "ours-imagej": (lambda path, data: dp.write_stack(path, data, SPACING, imagej=True), SPACING),
}
FORMATS = {f"{name}.tif": entry for name, entry in TIFFS.items()} | {
    "planes": (folder, UNKNOWN),
    "stack.npy": (np.save, UNKNOWN),
    "stack.h5": (hdf5, SPACING),
    "stack.mat": (
        lambda path, data: scipy.io.savemat(path, {"na": 1.2, "stack": data.transpose(1, 2, 0)}),
        UNKNOWN,
    ),
    "stack73.mat": (lambda path, data: write_matlab_7_3(path, data.transpose(1, 2, 0)), UNKNOWN),
    "v2.ome.zarr": (ome_zarr(2), SPACING),
    "v3.ome.zarr": (ome_zarr(3), SPACING),
}


@pytest.mark.parametrize("planes", [12, 3])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_stack(tmp_path, name, planes):
    write, spacing = FORMATS[name]
    write(tmp_path / name, STACK[:planes])
    stack = dp.read_stack(tmp_path / name)
    assert stack.data.dtype == np.dtype("uint16") and stack.data.flags.writeable
    np.testing.assert_array_equal(stack.data, STACK[:planes])
    assert stack.spacing == pytest.approx(spacing)


@pytest.mark.parametrize("name", [name for name in FORMATS if "." in name and "zarr" not in name])
def test_a_truncated_file_is_never_read_as_whole(tmp_path, name):
    path = tmp_path / name
    FORMATS[name][0](path, STACK)
    intact = path.read_bytes()
    for length in [0, 5, *np.random.default_rng(0).integers(8, len(intact), 25), len(intact) - 1]:
        path.write_bytes(intact[:length])
        try:
            stack = dp.read_stack(path)
        except ValueError as error:
            assert any(word in str(error) for word in ("truncated", "empty", "no image")), length
        else:
            # Only padding was lost.
            np.testing.assert_array_equal(stack.data, STACK)
            assert stack.spacing == pytest.approx(FORMATS[name][1])


def test_three_planes_saved_as_rgb_are_read_as_z(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    with pytest.warns(dp.FileWarning, match="3 colours are taken for planes"):
        np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.tif").data, STACK[:3])


@pytest.mark.parametrize(("axes", "kind"), [("TYX", "time points"), ("CYX", "channels")])
def test_z_stored_as_time_or_channels_is_recognised(tmp_path, axes, kind):
    imagej(axes=axes)(tmp_path / "a.tif", STACK)
    with pytest.warns(UserWarning, match=f"its 12 {kind} are taken for planes"):
        np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.tif").data, STACK)
    with warnings.catch_warnings(action="error"):
        assert dp.read_stack(tmp_path / "a.tif", axes="zyx").data.shape == STACK.shape
        assert dp.read_stack(tmp_path / "a.tif", time=0, axes="TYX").data.shape == (1, 20, 24)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("order", ["TZCYX", "CTZYX", "ZCTYX"])
def test_channels_and_times_in_any_order_are_listed_and_picked(tmp_path, order, compression):
    movie = STACK + np.arange(6, dtype=np.uint16).reshape(3, 2, 1, 1, 1)
    path = tmp_path / "a.ome.tif"
    channels = {"Name": ["GFP", "RFP"], "EmissionWavelength": [510, 600]}
    stored = movie.transpose(["TCZYX".index(axis) for axis in order])
    tifffile.imwrite(
        path,
        stored,
        photometric="minisblack",
        compression=compression,
        metadata={"axes": order, "Channel": channels},
    )
    with pytest.raises(
        ValueError, match=r"2 channels.*`channel=`.*0 \(GFP, 510 nm\), 1 \(RFP, 600 nm\)"
    ):
        dp.read_stack(path)
    with pytest.raises(ValueError, match="3 times"):
        dp.read_stack(path, channel=1)
    with pytest.raises(ValueError, match="no time 3"):
        dp.read_stack(path, channel=1, time=3)
    stack = dp.read_stack(path, channel=1, time=2)
    np.testing.assert_array_equal(stack.data, movie[2, 1])
    assert stack.wavelength == pytest.approx(0.6)


def test_only_the_planes_asked_for_are_decoded(tmp_path, monkeypatch):
    path = tmp_path / "a.tif"
    ome(axes="TZYX", compression="zlib")(path, np.stack([STACK] * 5))
    decoded, original = [], tifffile.TiffFile.asarray
    monkeypatch.setattr(
        tifffile.TiffFile, "asarray", lambda *a, **k: decoded.append(k["key"]) or original(*a, **k)
    )
    dp.read_stack(path, time=2)
    assert sorted(decoded) == list(range(24, 36))


def test_na_and_immersion_come_from_ome_metadata(tmp_path):
    ome()(path := tmp_path / "a.ome.tif", STACK)
    instrument = (
        '<Instrument><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/></Instrument>'
    )
    tifffile.tiffcomment(
        path, tifffile.tiffcomment(path).replace("<Image ", instrument + "<Image ").encode()
    )
    stack = dp.read_stack(path)
    assert (stack.na, stack.n_immersion) == (1.4, 1.518)


@pytest.mark.parametrize("imagej", [False, True])
def test_a_backward_scan_round_trips(tmp_path, imagej):
    dp.write_stack(tmp_path / "a.tif", STACK, (-0.2, 0.1, 0.1), imagej=imagej)
    assert dp.read_stack(tmp_path / "a.tif").spacing == pytest.approx((-0.2, 0.1, 0.1))
    with pytest.raises(FileExistsError, match="overwrite"):
        dp.write_stack(tmp_path / "a.tif", STACK, SPACING)


def test_unnamed_axes_are_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([STACK, STACK + 1]))
    with pytest.raises(ValueError, match="`axes=`"):
        dp.read_stack(tmp_path / "a.npy")
    np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.npy", 1, axes="CZYX").data, STACK + 1)


def test_a_folder_with_a_gap_or_two_channels_is_refused(tmp_path):
    folder(tmp_path / "planes", STACK)
    (tmp_path / "planes" / "Bead 2_z7.TIF").rename(tmp_path / "planes" / "Bead 3_z6.TIF")
    with pytest.raises(ValueError, match="more than one axis"):
        dp.read_stack(tmp_path / "planes")
    (tmp_path / "planes" / "Bead 3_z6.TIF").unlink()
    with pytest.raises(ValueError, match=r"missing between Bead 2_z6\.TIF and Bead 2_z8\.TIF"):
        dp.read_stack(tmp_path / "planes")


def test_unreadable_files_give_plain_errors(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        dp.read_stack(tmp_path / "nothing.tif")
    for name in ("a.tif", "a.nd2", "a.czi", "a.lif", "a.dv", "a.h5", "a.mat", "a.npy"):
        (tmp_path / name).write_text("Not an image at all. " * 100)
        with pytest.raises(ValueError, match="truncated or damaged"):
            dp.read_stack(tmp_path / name)
    (tmp_path / "a.docx").write_text("text")
    with pytest.raises(ValueError, match="no format that diffpsf reads"):
        dp.read_stack(tmp_path / "a.docx")
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(ValueError, match="pip install nd2"):
        dp.read_stack(tmp_path / "a.nd2")


def test_a_huge_stack_is_refused_before_it_is_read(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(90_000,) * 3, chunks=(64,) * 3, dtype="uint16")
    assert (
        json.loads((tmp_path / "a.zarr" / "zarr.json").read_text())["shape"][0] ** 3
        > _stack.MAX_STACK_VOXELS
    )
    with pytest.raises(ValueError, match="too large"):
        dp.read_stack(tmp_path / "a.zarr")


# Each file has the (channel, time, scene) to read, its shape, spacing and (NA, wavelength, n_immersion).
MICROSCOPES = {
    "cluster.nd2": ((1, 2, 0), (10, 31, 38), (0.5, 0.167809, 0.167809), (0.95, 0.7, 1.0)),
    "toxo.dv": ((1, 0, 0), (17, 128, 128), (0.3, 0.13262, 0.13262), (1.35, 0.632, 1.518)),
    "CD_s_1_t_3_c_2_z_5.czi": (
        (1, 2, 0),
        (5, 170, 240),
        (0.32, 0.0905767, 0.0905767),
        (1.2, 0.517, 1.33),
    ),
    "PR2729_frameOrderCombinedScanTypes.lif": (
        (1, 1, 3),
        (3, 64, 64),
        (-6.227615, 3.968254, 3.968254),
        (0.22, None, 1.0),
    ),
    "181003_multi_pos_time_course_1_MMStack.ome.tif": (
        (0, 9, 1),
        (1, 256, 256),
        (None, 5.2304, 5.2304),
        UNKNOWN,
    ),
    "z-series.ome.tif": ((), (5, 167, 439), UNKNOWN, UNKNOWN),
    "Bead_Image1_crop.tif": ((), (41, 150, 150), (0.125, 0.022492, 0.022492), UNKNOWN),
}


def read_with_vendor_library(path):
    """Return the selected stack, cut from the whole file as the format's own library reads it."""
    if path.suffix == ".nd2":
        return __import__("nd2").imread(path)[2, :, 1]
    if path.suffix == ".dv":
        return __import__("mrc").imread(str(path))[1, :, ::-1]
    if path.suffix == ".czi":
        return __import__("czifile").imread(path).squeeze()[2, 1]
    if path.suffix == ".lif":
        return __import__("liffile").imread(path)[1, 3, :, 1]
    return tifffile.imread(path)[9, 1][None] if "MMStack" in path.name else tifffile.imread(path)


@pytest.mark.parametrize("name", MICROSCOPES)
def test_real_microscope_files_match_their_libraries(data, tmp_path, name):
    picks, shape, spacing, optics = MICROSCOPES[name]
    path = data(f"formats/{name}")
    stack = dp.read_stack(path, *picks)
    assert stack.data.shape == shape
    np.testing.assert_array_equal(stack.data, read_with_vendor_library(path))
    assert stack.spacing == tuple(size and pytest.approx(size, rel=1e-5) for size in spacing)
    assert (stack.na, stack.wavelength, stack.n_immersion) == pytest.approx(optics)

    (tmp_path / name).write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="truncated"):
        dp.read_stack(tmp_path / name, *picks)
