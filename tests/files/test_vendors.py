"""Reading the microscope makers' own formats: DeltaVision, Leica LIF, Zeiss CZI and Nikon ND2."""

from types import SimpleNamespace

import numpy as np
import pytest
from pylibCZIrw import czi

import diffpsf as dp
from diffpsf.io._source import ImageSource
from diffpsf.io.readers._nd2 import add_nd2_metadata

from .synthetic import distinct_voxels, write_czi, write_dv, write_lif

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FileWarning")
STACK = distinct_voxels(5)


@pytest.mark.parametrize("order", "<>")
def test_deltavision_row_order_scan_direction_and_zero_counts(tmp_path, order):
    stage = 10 - np.arange(5) / 4
    path = write_dv(tmp_path / "a.dv", STACK, order, stage, b"DECON3D: 10", times=0, channels=0)
    stack = dp.read_stack(path)
    np.testing.assert_array_equal(stack.data, STACK)
    assert (stack.spacing, stack.wavelength, stack.excitation) == (
        (-0.25, 0.08, 0.065),
        0.525,
        0.49,
    )
    assert stack.labels["processing"] == "deconvolved"


@pytest.mark.parametrize(
    ("sequence", "axes"), [(0, "PCTZ"), (1, "PTZC"), (5, "TPZC"), (13, "ZPCT")]
)
def test_deltavision_sequences_and_panels(tmp_path, sequence, axes):
    volumes = distinct_voxels(3, 4, 2, 5)
    planes = volumes.transpose(*map("PTCZ".index, axes), 4, 5).reshape(-1, 6, 8)
    path = write_dv(tmp_path / "a.dv", planes, sequence=sequence, panels=3, times=4, channels=2)
    np.testing.assert_array_equal(dp.read_stack(path, 1, 2, 1).data, volumes[1, 2, 1])


def test_leica_spectra_become_channels_and_a_zero_z_length_is_accepted(tmp_path):
    plane = [(2, 4e-7), (1, 7e-7)]
    images = [
        (name, STACK, [axis, *plane])
        for name, axis in {"z": (3, -1e-6), "still": (3, 0), "λ": (5, 4e-8)}.items()
    ]
    path = write_lif(
        tmp_path / "a.lif", *images, settings={"NumericalAperture": "1.3", "Immersion": "GLYC"}
    )
    stack = dp.read_stack(path, scene=0)
    assert (stack.spacing, stack.na, stack.n_immersion) == ((-0.25, 0.08, 0.1), 1.3, 1.47)
    assert dp.read_stack(path, scene=1).spacing[0] is None
    with pytest.raises(dp.FileError, match="5 channels"):
        dp.read_stack(path, scene=2)
    np.testing.assert_array_equal(dp.read_stack(path, 3, scene=2).data, STACK[3:4])


@pytest.mark.parametrize(
    "compression", ["uncompressed:", "zstd0:ExplicitLevel=1", "zstd1:PreProcess=HiLoByteUnpack"]
)
def test_czi_scenes_come_before_tiles_whatever_the_compression(tmp_path, compression):
    volumes = 20 * distinct_voxels(2, 2, 3)
    with czi.create_czi(str(tmp_path / "a.czi"), compression_options=compression) as file:
        for scene, tile, z in np.ndindex(2, 2, 3):
            where = {"plane": {"Z": z}, "scene": scene, "location": (50 * scene + 7 * tile, 0)}
            file.write(volumes[scene, tile, z], **where)
    for number, volume in enumerate(volumes.reshape(4, 3, 6, 8)):
        np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.czi", scene=number).data, volume)
    with pytest.raises(dp.FileError, match=r"1 \(scene 0 tile 1 .*2 \(scene 1 tile 0 "):
        dp.read_stack(tmp_path / "a.czi")


@pytest.mark.parametrize(("reference", "na"), [('<ObjectiveRef Id="b"/>', 1.2), ("", None)])
def test_czi_na_follows_the_reference_in_the_image(tmp_path, reference, na):
    element = '<Objective Id="{}"><LensNA>{}</LensNA></Objective>'.format
    instrument = (
        f"<Instrument><Objectives>{element('a', 0.3)}{element('b', 1.2)}</Objectives></Instrument>"
    )
    image = f"<Image><ObjectiveSettings>{reference}</ObjectiveSettings></Image>"
    path = write_czi(tmp_path / "a.czi", STACK, f"<Information>{image}{instrument}</Information>")
    assert dp.read_stack(path).na == na


def test_czi_planes_stored_smaller_than_they_claim_are_the_image(tmp_path):
    sizes = "".join(f'<Distance Id="{axis}"><Value>5e-8</Value></Distance>' for axis in "XY")
    path = write_czi(
        tmp_path / "a.czi", STACK, f"<Scaling><Items>{sizes}</Items></Scaling>", (24, 8)
    )
    with pytest.warns(dp.FileWarning, match="6×8 pixels for an image of 24×8"):
        stack = dp.read_stack(path)
    np.testing.assert_array_equal(stack.data, STACK)
    assert stack.spacing == (None, 0.2, 0.05)


def test_a_camera_specific_czi_compression_is_named_in_the_error(tmp_path):
    with pytest.raises(dp.UnsupportedFileError, match="compression 101"):
        dp.read_stack(write_czi(tmp_path / "a.czi", STACK, compression=101))


def test_a_missing_nd2_frame_spoils_only_its_own_volume(data, tmp_path):
    raw = data("formats/cluster.nd2").read_bytes()
    (tmp_path / "a.nd2").write_bytes(raw.replace(b"ImageDataSeq|24!", b"SomethingElse|0!"))
    earlier = (
        dp.read_stack(path, 0, 1).data for path in (tmp_path / "a.nd2", data("formats/cluster.nd2"))
    )
    np.testing.assert_array_equal(*earlier)
    with pytest.raises(dp.DamagedFileError, match="lacks frame 25"):
        dp.read_stack(tmp_path / "a.nd2", 0, 2)


def test_an_old_nd2_has_its_z_step_in_the_acquisition_loop():
    """No such file is available, so the test imitates the objects that the nd2 package would return."""
    from nd2 import structures as parts

    volume = SimpleNamespace(axesCalibration=(0.1, 0.1, 1.0), axesCalibrated=(True, True, False))
    colour = parts.ChannelMeta("GFP", 0, parts.Color(0, 255, 0))
    channel = SimpleNamespace(volume=volume, microscope=parts.Microscope(), channel=colour)
    loop = parts.ZStackLoop(5, 0, parts.ZStackLoopParams(2, 0.3, bottomToTop=False))
    source = ImageSource("ZYX", STACK.shape, STACK.dtype, STACK.__getitem__)
    add_nd2_metadata(
        source, SimpleNamespace(metadata=SimpleNamespace(channels=[channel]), experiment=[loop])
    )
    assert (source.numbers["z"].value, source.numbers["x"].value) == (-0.3, 0.1)
