"""A random stack, written by each format's own library, reads back the same."""

import json
from typing import NamedTuple

import h5py
import mrc
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.writer import write_multiscale
from pylibCZIrw import czi

import diffpsf as dp

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FileWarning")
UNITS = {"nm": ("nanometer", 1e3), "µm": ("micrometer", 1), "mm": ("millimeter", 1e-3)}


class RandomStack(NamedTuple):
    voxels: np.ndarray
    """The voxels are indexed (t, c, z, y, x)."""
    axes: str
    """The axes are saved in this order, if the format allows any order."""
    spacing: tuple
    unit: str
    names: list
    wavelengths_nm: list
    variant: bool
    """Each writer uses this to switch an option, such as compression or the byte order."""

    def transposed(self, axes=None):
        axes = axes or self.axes
        moved = np.moveaxis(self.voxels, [*map("TCZYX".index, axes)], range(len(axes)))
        return np.ascontiguousarray(moved.reshape(moved.shape[: len(axes)]))

    @property
    def steps_in_unit(self):
        return np.abs(self.spacing) * UNITS[self.unit][1]


def draw_stack(rng):
    shape = (
        *rng.integers(1, 4, 2),
        rng.integers(2, 9),
        *rng.choice(range(9, 24), 2, replace=False),
    )
    stored_axes = [
        axis for axis, size in zip("TCZ", shape, strict=False) if size > 1 or rng.random() < 0.5
    ]
    spacing = rng.uniform(0.04, 0.5, 3).round(4) * (rng.choice([-1, 1]), 1, 1)
    return RandomStack(
        rng.uniform(1, 250, shape).astype(rng.choice(["u1", "u2", "f4"])),
        "".join(rng.permutation(stored_axes)) + "YX",
        tuple(spacing.tolist()),
        str(rng.choice(list(UNITS))),
        rng.choice(["GFP", "Cy5 & far", "405", "mCherry"], shape[1], replace=False).tolist(),
        rng.integers(420, 720, shape[1]).tolist(),
        bool(rng.integers(2)),
    )


# Each writer returns the path, and the kinds of metadata that its format records.
def ome_tiff(folder, expected):
    meta = {
        "axes": expected.axes,
        "Channel": {"Name": expected.names, "EmissionWavelength": expected.wavelengths_nm},
    }
    for axis, step in zip("ZYX", expected.steps_in_unit.tolist(), strict=True):
        meta |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": expected.unit}
    z = (
        np.indices(expected.transposed().shape[:-2])[expected.axes.index("Z")].ravel()
        * expected.spacing[0]
    )
    meta["Plane"] = {"PositionZ": (z + 50).tolist(), "PositionZUnit": ["µm"] * len(z)}
    options = {"photometric": "minisblack", "compression": "zstd" if expected.variant else None}
    tifffile.imwrite(folder / "a.ome.tif", expected.transposed(), metadata=meta, **options)
    return "a.ome.tif", "axes spacing sign names wavelengths"


def imagej(folder, expected):
    dz, dy, dx = expected.steps_in_unit.tolist()
    meta = {
        "axes": "TZCYX",
        "unit": expected.unit.replace("µ", "u"),
        "spacing": np.copysign(dz, expected.spacing[0]).item(),
    }
    options = {"imagej": True, "resolution": (1 / dx, 1 / dy), "byteorder": "<>"[expected.variant]}
    tifffile.imwrite(folder / "a.tif", expected.transposed("TZCYX"), metadata=meta, **options)
    return "a.tif", "axes spacing sign"


def shaped_tiff(folder, expected):
    options = {"photometric": "minisblack", "compression": "lzw" if expected.variant else None}
    tifffile.imwrite(
        folder / "a.tif", expected.transposed(), metadata={"axes": expected.axes}, **options
    )
    return "a.tif", "axes"


def planes(folder, expected):
    voxels = expected.transposed()
    for at in np.ndindex(voxels.shape[:-2]):
        name = "_".join(f"{axis}{i + 8}" for axis, i in zip(expected.axes, at, strict=False))
        tifffile.imwrite(folder / f"beads_{name}.tif", voxels[at])
    return ".", "axes"


def ome_zarr(folder, expected):
    version, order = (
        (FormatV04(), FormatV05())[expected.variant],
        sorted(expected.axes, key="TCZYX".index),
    )
    kinds, space = {"T": {"type": "time"}, "C": {"type": "channel"}}, {"type": "space"}
    axes = [
        {"name": a.lower()} | kinds.get(a, space | {"unit": UNITS[expected.unit][0]}) for a in order
    ]
    scale = [1.0] * (len(order) - 3) + expected.steps_in_unit.tolist()
    group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format=version.zarr_format)
    units = dict.fromkeys("zyx", UNITS[expected.unit][0])
    transforms = [[{"type": "scale", "scale": scale}]]
    write_multiscale(
        [expected.transposed(order)],
        group,
        version,
        axes,
        coordinate_transformations=transforms,
        axes_units=units,
    )
    return "a.zarr", "axes spacing"


def bare_zarr(folder, expected):
    zarr.create_array(
        folder / "a.zarr", data=expected.transposed(), dimension_names=list(expected.axes)
    )
    return "a.zarr", "axes"


def hdf5(folder, expected):
    with h5py.File(folder / "a.h5", "w") as file:
        array = file.create_dataset(
            "a", data=expected.transposed(), compression=4 if expected.variant else None
        )
        array.attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in expected.axes.lower()]})
        array.attrs["element_size_um"] = np.abs(expected.spacing)
    return "a.h5", "axes spacing"


def zeiss(folder, expected):
    compression = "zstd1:ExplicitLevel=1" if expected.variant else None
    with czi.create_czi(str(folder / "a.czi"), compression_options=compression) as file:
        for at in np.ndindex(expected.voxels.shape[:3]):
            file.write(expected.voxels[at], plane=dict(zip("TCZ", at, strict=True)))
        scales = {f"scale_{a}": 1e-6 * abs(s) for a, s in zip("zyx", expected.spacing, strict=True)}
        file.write_metadata(channel_names=dict(enumerate(expected.names)), **scales)
    return "a.czi", "axes spacing names"


def deltavision(folder, expected):
    dz, dy, dx = np.abs(expected.spacing).tolist()
    meta = {
        "dx": dx,
        "dy": dy,
        "dz": dz,
        "wave": expected.wavelengths_nm + [0] * (5 - len(expected.names)),
    }
    voxels = np.ascontiguousarray(expected.transposed("TCZYX")[..., ::-1, :])
    file = mrc.mrc.Mrc2(str(folder / "a.dv"), mode="w")
    file.initHdrForArr(voxels.reshape(-1, *voxels.shape[3:]))
    file.hdr.NumTimes, file.hdr.NumWaves, file.hdr.ImgSequence = *voxels.shape[:2], 2
    mrc.mrc.add_metadata(meta, file.hdr)
    file.writeHeader(), file.writeStack(voxels), file.close()
    return "a.dv", "axes spacing wavelengths"


def npy(folder, expected):
    np.save(folder / "a.npy", np.asarray(expected.transposed(), order="CF"[expected.variant]))
    return "a.npy", ""


def matlab(folder, expected):
    scipy.io.savemat(
        folder / "a.mat", {"a": expected.transposed()}, do_compression=expected.variant
    )
    return "a.mat", ""


WRITERS = [
    ome_tiff,
    imagej,
    shaped_tiff,
    planes,
    ome_zarr,
    bare_zarr,
    hdf5,
    zeiss,
    deltavision,
    npy,
    matlab,
]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 40), marks=pytest.mark.slow)])
def test_a_random_stack_reads_back(tmp_path, write, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        expected = draw_stack(rng)
        (folder := tmp_path / str(seed)).mkdir()
        name, recorded = write(folder, expected)
        t, c = rng.integers(expected.voxels.shape[:2]).tolist()
        if "axes" not in recorded and np.prod(expected.voxels.shape[:2]) > 1:
            with pytest.raises(dp.FileError, match="`axes=`"):
                dp.read_stack(folder / name, c, t)
        stack = dp.read_stack(
            folder / name, c, t, axes=None if "axes" in recorded else expected.axes
        )
        np.testing.assert_array_equal(stack.data, expected.voxels[t, c], strict=True)
        spacing = expected.spacing if "sign" in recorded else np.abs(expected.spacing).tolist()
        assert stack.spacing == (
            pytest.approx(spacing, rel=1e-5) if "spacing" in recorded else (None,) * 3
        )
        assert stack.labels.get("channel") == (expected.names[c] if "names" in recorded else None)
        assert stack.wavelength == (
            expected.wavelengths_nm[c] / 1e3 if "wavelengths" in recorded else None
        )
