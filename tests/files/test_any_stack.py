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


class Truth(NamedTuple):
    voxels: np.ndarray
    """(t, c, z, y, x)"""
    axes: str
    """The order to save them in, where the format has a choice."""
    spacing: tuple
    unit: str
    names: list
    nanometres: list
    packed: bool

    def arranged(self, axes=None):
        axes = axes or self.axes
        moved = np.moveaxis(self.voxels, [*map("TCZYX".index, axes)], range(len(axes)))
        return np.ascontiguousarray(moved.reshape(moved.shape[: len(axes)]))

    @property
    def steps(self):
        return np.abs(self.spacing) * UNITS[self.unit][1]


def draw(rng):
    shape = (
        *rng.integers(1, 4, 2),
        rng.integers(2, 9),
        *rng.choice(range(9, 24), 2, replace=False),
    )
    kept = [
        axis for axis, size in zip("TCZ", shape, strict=False) if size > 1 or rng.random() < 0.5
    ]
    spacing = rng.uniform(0.04, 0.5, 3).round(4) * (rng.choice([-1, 1]), 1, 1)
    return Truth(
        rng.uniform(1, 250, shape).astype(rng.choice(["u1", "u2", "f4"])),
        "".join(rng.permutation(kept)) + "YX",
        tuple(spacing.tolist()),
        str(rng.choice(list(UNITS))),
        rng.choice(["GFP", "Cy5 & far", "405", "mCherry"], shape[1], replace=False).tolist(),
        rng.integers(420, 720, shape[1]).tolist(),
        bool(rng.integers(2)),
    )


# Each writer returns the path, and what its format holds beside the voxels.
def ome_tiff(folder, truth):
    meta = {
        "axes": truth.axes,
        "Channel": {"Name": truth.names, "EmissionWavelength": truth.nanometres},
    }
    for axis, step in zip("ZYX", truth.steps.tolist(), strict=True):
        meta |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": truth.unit}
    z = np.indices(truth.arranged().shape[:-2])[truth.axes.index("Z")].ravel() * truth.spacing[0]
    meta["Plane"] = {"PositionZ": (z + 50).tolist(), "PositionZUnit": ["µm"] * len(z)}
    options = {"photometric": "minisblack", "compression": "zstd" if truth.packed else None}
    tifffile.imwrite(folder / "a.ome.tif", truth.arranged(), metadata=meta, **options)
    return "a.ome.tif", "axes spacing sign names wavelengths"


def imagej(folder, truth):
    dz, dy, dx = truth.steps.tolist()
    meta = {
        "axes": "TZCYX",
        "unit": truth.unit.replace("µ", "u"),
        "spacing": np.copysign(dz, truth.spacing[0]).item(),
    }
    options = {"imagej": True, "resolution": (1 / dx, 1 / dy), "byteorder": "<>"[truth.packed]}
    tifffile.imwrite(folder / "a.tif", truth.arranged("TZCYX"), metadata=meta, **options)
    return "a.tif", "axes spacing sign"


def shaped_tiff(folder, truth):
    options = {"photometric": "minisblack", "compression": "lzw" if truth.packed else None}
    tifffile.imwrite(folder / "a.tif", truth.arranged(), metadata={"axes": truth.axes}, **options)
    return "a.tif", "axes"


def planes(folder, truth):
    voxels = truth.arranged()
    for at in np.ndindex(voxels.shape[:-2]):
        name = "_".join(f"{axis}{i + 8}" for axis, i in zip(truth.axes, at, strict=False))
        tifffile.imwrite(folder / f"beads_{name}.tif", voxels[at])
    return ".", "axes"


def ome_zarr(folder, truth):
    form, order = (FormatV04(), FormatV05())[truth.packed], sorted(truth.axes, key="TCZYX".index)
    kinds, space = {"T": {"type": "time"}, "C": {"type": "channel"}}, {"type": "space"}
    axes = [
        {"name": a.lower()} | kinds.get(a, space | {"unit": UNITS[truth.unit][0]}) for a in order
    ]
    scale = [1.0] * (len(order) - 3) + truth.steps.tolist()
    group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format=form.zarr_format)
    units = dict.fromkeys("zyx", UNITS[truth.unit][0])
    steps = [[{"type": "scale", "scale": scale}]]
    write_multiscale(
        [truth.arranged(order)],
        group,
        form,
        axes,
        coordinate_transformations=steps,
        axes_units=units,
    )
    return "a.zarr", "axes spacing"


def bare_zarr(folder, truth):
    zarr.create_array(folder / "a.zarr", data=truth.arranged(), dimension_names=list(truth.axes))
    return "a.zarr", "axes"


def hdf5(folder, truth):
    with h5py.File(folder / "a.h5", "w") as file:
        array = file.create_dataset(
            "a", data=truth.arranged(), compression=4 if truth.packed else None
        )
        array.attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in truth.axes.lower()]})
        array.attrs["element_size_um"] = np.abs(truth.spacing)
    return "a.h5", "axes spacing"


def zeiss(folder, truth):
    packing = "zstd1:ExplicitLevel=1" if truth.packed else None
    with czi.create_czi(str(folder / "a.czi"), compression_options=packing) as file:
        for at in np.ndindex(truth.voxels.shape[:3]):
            file.write(truth.voxels[at], plane=dict(zip("TCZ", at, strict=True)))
        scales = {f"scale_{a}": 1e-6 * abs(s) for a, s in zip("zyx", truth.spacing, strict=True)}
        file.write_metadata(channel_names=dict(enumerate(truth.names)), **scales)
    return "a.czi", "axes spacing names"


def deltavision(folder, truth):
    dz, dy, dx = np.abs(truth.spacing).tolist()
    meta = {"dx": dx, "dy": dy, "dz": dz, "wave": truth.nanometres + [0] * (5 - len(truth.names))}
    voxels = np.ascontiguousarray(truth.arranged("TCZYX")[..., ::-1, :])
    file = mrc.mrc.Mrc2(str(folder / "a.dv"), mode="w")
    file.initHdrForArr(voxels.reshape(-1, *voxels.shape[3:]))
    file.hdr.NumTimes, file.hdr.NumWaves, file.hdr.ImgSequence = *voxels.shape[:2], 2
    mrc.mrc.add_metadata(meta, file.hdr)
    file.writeHeader(), file.writeStack(voxels), file.close()
    return "a.dv", "axes spacing wavelengths"


def npy(folder, truth):
    np.save(folder / "a.npy", np.asarray(truth.arranged(), order="CF"[truth.packed]))
    return "a.npy", ""


def matlab(folder, truth):
    scipy.io.savemat(folder / "a.mat", {"a": truth.arranged()}, do_compression=truth.packed)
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
        truth = draw(rng)
        (folder := tmp_path / str(seed)).mkdir()
        name, held = write(folder, truth)
        t, c = rng.integers(truth.voxels.shape[:2]).tolist()
        if "axes" not in held and np.prod(truth.voxels.shape[:2]) > 1:
            with pytest.raises(dp.FileError, match="--axes"):
                dp.read_stack(folder / name, c, t)
        stack = dp.read_stack(folder / name, c, t, axes=None if "axes" in held else truth.axes)
        np.testing.assert_array_equal(stack.data, truth.voxels[t, c], strict=True)
        spacing = truth.spacing if "sign" in held else np.abs(truth.spacing).tolist()
        assert stack.spacing == (
            pytest.approx(spacing, rel=1e-5) if "spacing" in held else (None,) * 3
        )
        assert stack.labels.get("channel") == (truth.names[c] if "names" in held else None)
        assert stack.wavelength == (truth.nanometres[c] / 1e3 if "wavelengths" in held else None)
