"""Reading HDF5, MATLAB and Zarr files, in bounded memory whatever sizes their headers claim."""

import json
import shutil
import tracemalloc

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import zarr

import diffpsf as dp
from diffpsf.deconvolution._tiles import Tiling
from diffpsf.io._volumes import VolumeSeries

from . import synthetic
from .synthetic import distinct_voxels, write_ome_zarr

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FileWarning")
STACK, SPACING = distinct_voxels(5), (0.25, 0.08, 0.065)


def peak_allocation(call):
    """Return the peak bytes that a call allocates, after a first call has done the imports."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "attributes",
    [
        {"axistags": json.dumps({"axes": [{"key": key} for key in "zyxc"]})},
        {"axes": "zyxc"},
        {"DIMENSION_LABELS": ["depth", "row", "column", "wavelength"]},
    ],
)
def test_hdf5_axes_are_read_from_any_usual_attribute(tmp_path, attributes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stored = np.stack([0 * STACK, STACK], -1)
        file.create_dataset("a", data=stored, **hdf5plugin.Blosc()).attrs.update(attributes)
    np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.h5", 1).data, STACK)


@pytest.mark.parametrize(("number", "message"), [(32001, "fails on it"), (399, "not installed")])
def test_a_failing_hdf5_filter_is_named_in_the_error(tmp_path, number, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        # A filter that HDF5 does not know while writing gets no settings.
        known = h5py.h5z.filter_avail(number) and h5py.h5z.unregister_filter(number)
        options = {"chunks": STACK.shape, "compression": number, "allow_unknown_filter": True}
        file.create_dataset("a", STACK.shape, "u2", **options).id.write_direct_chunk((0,) * 3, b"x")
    if known:
        hdf5plugin.register("blosc")
    with pytest.raises(dp.UnsupportedFileError, match=f"filter {number}, which.*{message}"):
        dp.read_stack(tmp_path / "a.h5")


def test_unwritten_or_missing_hdf5_voxels_are_reported(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", STACK.shape, "u2", chunks=(1, 6, 8))[:3] = STACK[:3]
        layout = h5py.VirtualLayout(STACK.shape, "u2")
        layout[:] = h5py.VirtualSource("gone.h5", "a", STACK.shape)
        file.create_virtual_dataset("b", layout)
    with pytest.warns(dp.FileWarning, match="only 60%"):
        dp.read_stack(tmp_path / "a.h5", scene=0)
    with pytest.raises(dp.FileError, match=r"gone\.h5, which is missing"):
        dp.read_stack(tmp_path / "a.h5", scene=1)


@pytest.mark.parametrize("name", ["a.ims", "b.xml", "b.h5"])
def test_pyramids_give_their_finest_level(tmp_path, name):
    volumes = distinct_voxels(3, 2, 5) + 40000
    (
        synthetic.write_imaris(tmp_path / "a.ims", volumes),
        synthetic.write_bigdataviewer(tmp_path / "b.xml", volumes),
    )
    stack = dp.read_stack(tmp_path / name, 1, 2)
    np.testing.assert_array_equal(stack.data, volumes[2, 1])
    assert stack.spacing == SPACING
    assert (stack.na, stack.wavelength) == ((1.4, 0.62) if name == "a.ims" else (None, None))


def test_matlab_has_one_order_in_all_versions(tmp_path):
    array = distinct_voxels(2, 5).transpose(2, 3, 1, 0)
    scipy.io.savemat(tmp_path / "7.mat", {"text": "60x", "stack": array}, do_compression=True)
    for path in (tmp_path / "7.mat", synthetic.write_matlab_7_3(tmp_path / "73.mat", array)):
        np.testing.assert_array_equal(
            dp.read_stack(path, 1, axes="YXZC").data, distinct_voxels(2, 5)[1]
        )


def test_matlab_decompresses_only_the_selected_volume(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"a": np.ones((64, 64, 4, 200))}, do_compression=True
    )
    assert peak_allocation(lambda: dp.read_stack(path, time=100, axes="YXZT")) < 2e6


def test_an_array_that_looks_like_yxz_gives_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((16, 16, 5)))
    with pytest.warns(dp.FileWarning, match="look like YXZ"):
        dp.read_stack(tmp_path / "a.npy")
    assert dp.read_stack(tmp_path / "a.npy", axes="YXZ").data.shape == (5, 16, 16)


def test_ome_zarr_axis_types_take_precedence_over_names(tmp_path):
    space = [{"name": name, "type": "space", "unit": "micrometer"} for name in ("d0", "d1", "d2")]
    path = write_ome_zarr(
        tmp_path / "a",
        distinct_voxels(2, 5),
        [{"name": "z", "type": "channel"}, *space],
        [1, *SPACING],
    )
    for opened in (path, path / "0"):
        stack = dp.read_stack(opened, 1)
        np.testing.assert_array_equal(stack.data, distinct_voxels(2, 5)[1])
        assert stack.spacing == SPACING
    with pytest.warns(dp.FileWarning, match="5 time points are taken for planes"):
        dp.read_stack(
            write_ome_zarr(tmp_path / "b", STACK, [{"name": "when", "type": "time"}, *space[1:]])
        )


@pytest.mark.parametrize(("axes", "separator"), [(None, "."), (None, "/"), (list("tczyx"), "/")])
def test_chunks_of_early_ome_zarr_are_found_without_a_separator(tmp_path, axes, separator):
    path = write_ome_zarr(tmp_path / "a", STACK[None, None], axes, separator=separator)
    synthetic.edit_json(path / "0/.zarray", lambda a: {k: a[k] for k in a if "separator" not in k})
    np.testing.assert_array_equal(dp.read_stack(path).data, STACK)
    for chunk in (path / "0").glob("0*"):
        shutil.rmtree(chunk) if chunk.is_dir() else chunk.unlink()
    with pytest.raises(dp.DamagedFileError, match="none of the image's chunks"):
        dp.read_stack(path)


def test_an_unknown_zarr_codec_is_named_in_the_error(tmp_path):
    path = write_ome_zarr(tmp_path / "a", STACK, list("zyx"))
    synthetic.edit_json(path / "0/.zarray", lambda array: array | {"compressor": {"id": "exotic"}})
    with pytest.raises(dp.UnsupportedFileError, match="exotic"):
        dp.read_stack(path)


def test_bioformats2raw_keeps_the_optics_beside_the_images(tmp_path):
    zarr.open_group(tmp_path, mode="w", zarr_format=2)
    for name in "01":
        write_ome_zarr(tmp_path / name, STACK, list("zyx"))
    images = (synthetic.ome_image(f'<Channel EmissionWavelength="{nm}"/>') for nm in (520, 610))
    (tmp_path / "OME").mkdir()
    (tmp_path / "OME/METADATA.ome.xml").write_text(synthetic.ome_xml(*images))
    assert (
        dp.read_stack(tmp_path, scene=1).wavelength
        == dp.read_stack(tmp_path / "1").wavelength
        == 0.61
    )


def test_huge_axes_need_little_memory(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("a", h5py.VirtualLayout((10**9, 5, 8, 8), "u2"))
    assert peak_allocation(lambda: dp.read_stack(path, 7, axes="CZYX")) < 1e6
    assert peak_allocation(lambda: dp.read_stack(path, scene=7, axes="MZYX")) < 1e6
    assert peak_allocation(lambda: VolumeSeries.from_file(path, None, None, None, "TZYX")) < 1e6
    with pytest.raises(dp.FileError, match="1,000,000,000 channels"):
        VolumeSeries.from_file(path, None, None, None, "CZYX")
    assert Tiling.plan((1, 1, 10**15), (1, 1, 9), 10**9).number_of_tiles > 10**8


def test_info_reads_a_sample_and_prints_names_as_text(run):
    with h5py.File("a.h5", "w") as file:
        for name in ("a\x1b[2J", "b\nError: forged"):
            dataset = file.create_dataset(name, (4000, 4096, 4096), "u2", chunks=(1, 256, 256))
            dataset[2000, 2048, 2048], dataset.attrs["element_size_um"] = 77, SPACING
    with pytest.warns(dp.FileWarning), pytest.raises(dp.FileError, match="GB"):
        dp.deconvolve_file("a.h5", "b.tif", dp.Microscope(1.2, 0.52, 1.33), scene=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        status, text = run("info a.h5")
    assert status == 0 and "0 to 77 in a sample" in text and "element_size_um" in text
    assert r"a\x1b[2J" in text and "\x1b" not in text and "\nError" not in text
