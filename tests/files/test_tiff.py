"""Reading the TIFF files and folders of planes that common microscopy programs save."""

import json

import numpy as np
import pytest
import tifffile

import diffpsf as dp

from . import synthetic
from .synthetic import distinct_voxels, ome_image, ome_xml, write_pages

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FileWarning")
STACK, SPACING = distinct_voxels(5), (0.25, 0.08, 0.065)


def write_with_z_positions(path, z, unit="um", **sizes):
    unit = f' PositionZUnit="{unit}"' if unit else ""
    planes = "".join(f'<Plane TheZ="{k}" PositionZ="{at}"{unit}/>' for k, at in enumerate(z))
    return write_pages(
        path / "a.tif", STACK, [ome_xml(ome_image("<TiffData/>" + planes, SizeZ=5, **sizes))]
    )


@pytest.mark.parametrize(
    ("z", "unit", "step"),
    [
        ([7.003, 7.001, 7.002, 7.0, 6.999], "um", 0.25),
        ([7.004, 7.003, 7.003, 7.001, 7.0], "um", 0.25),
        ([0] * 5, "um", 0.25),
        ([1, 0.76, 0.5, 0.24, 0], "um", -0.25),
        ([1000, 750, 500, 250, 0], "nm", -0.25),
        ([1e-6, 7.5e-7, 5e-7, 2.5e-7, 0], None, -0.25),
    ],
)
def test_z_positions_give_the_sign_only_if_they_span_the_scan(tmp_path, z, unit, step):
    assert (
        dp.read_stack(write_with_z_positions(tmp_path, z, unit, PhysicalSizeZ=0.25)).spacing[0]
        == step
    )


@pytest.mark.parametrize(
    ("z", "nominal", "step", "warning"),
    [
        ([0, 0.5, 1, 1.5, 2], 0.25, 0.25, "0.5 µm apart"),
        ([0, 0.2, 0.4, 0.6, 0.8], 1, 0.2, "latter is used"),
        ([0, 0.1, 0.2, 0.6, 1], 0.25, 0.25, "uneven"),
        ([0, 0.5, 1, 0.25, 0.75], 0.25, 0.25, "do not run one way"),
    ],
)
def test_positions_that_contradict_the_step_are_warned_of(tmp_path, z, nominal, step, warning):
    with pytest.warns(dp.FileWarning, match=warning):
        assert (
            dp.read_stack(write_with_z_positions(tmp_path, z, PhysicalSizeZ=nominal)).spacing[0]
            == step
        )


def test_each_image_gets_its_own_planes_pixel_size_and_na(tmp_path):
    objective_xml = (
        '<Objective ID="dry" LensNA="0.4"/><Objective ID="wet" LensNA="1.2" Immersion="Water"/>'
    )
    images = [
        ome_image("<MetadataOnly/>", PhysicalSizeX=9),
        ome_image(
            '<TiffData IFD="2" PlaneCount="3"/>',
            '<ObjectiveSettings ID="wet"/>',
            SizeZ=3,
            PhysicalSizeX=0.1,
        ),
        ome_image('<TiffData IFD="0" PlaneCount="2"/>', SizeZ=2, PhysicalSizeX=0.3),
    ]
    write_pages(
        tmp_path / "a.tif", STACK, [ome_xml(f"<Instrument>{objective_xml}</Instrument>", *images)]
    )
    first, second = (dp.read_stack(tmp_path / "a.tif", scene=i) for i in (0, 1))
    np.testing.assert_array_equal(np.concatenate([second.data, first.data]), STACK)
    assert (first.spacing[2], first.na, first.n_immersion) == (0.1, 1.2, 1.333)
    assert (second.spacing[2], second.na) == (0.3, None)


@pytest.mark.parametrize("opened", ["set.companion.ome", "1.ome.tif", "."])
def test_a_set_of_files_with_a_companion(tmp_path, opened):
    volumes, pointer = distinct_voxels(2, 3), '<BinaryOnly MetadataFile="set.companion.ome"/>'
    data = ""
    for c, volume in enumerate(volumes):
        write_pages(tmp_path / f"{c}.ome.tif", volume, [ome_xml(pointer, uuid=c + 1)])
        data += f'<TiffData FirstC="{c}" IFD="0" PlaneCount="3">'
        data += f'<UUID FileName="{c}.ome.tif">urn:uuid:{c + 1}</UUID></TiffData>'
    companion = tmp_path / "set.companion.ome"
    companion.write_text(ome_xml(ome_image(data, SizeZ=3, SizeC=2, PhysicalSizeZ=0.25), uuid=9))
    for c, volume in enumerate(volumes):
        stack = dp.read_stack(tmp_path / opened, c)
        np.testing.assert_array_equal(stack.data, volume)
        assert stack.spacing[0] == 0.25
    (tmp_path / "0.ome.tif").unlink()
    with pytest.raises(dp.FileError, match=r"0\.ome\.tif, which is missing"):
        dp.read_stack(tmp_path / opened, 0)
    companion.unlink()
    with pytest.raises(dp.FileError, match=r"companion\.ome, which is not in its folder"):
        dp.read_stack(tmp_path / "1.ome.tif")


def test_wavelengths_folded_into_z_become_channels(tmp_path):
    modulo = '<ModuloAlongZ Type="lambda" Start="500" End="520" Step="20"/>'
    annotation = f'<XMLAnnotation ID="m">{modulo}</XMLAnnotation>'
    annotation = f"<StructuredAnnotations>{annotation}</StructuredAnnotations>"
    image = ome_image(image_children='<AnnotationRef ID="m"/>', SizeZ=6)
    write_pages(tmp_path / "a.tif", distinct_voxels(6), [ome_xml(image, annotation)])
    np.testing.assert_array_equal(
        dp.read_stack(tmp_path / "a.tif", 1).data, distinct_voxels(6)[1::2]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ome_xml(ome_image(SizeZ=5))[:-20], "breaks off"),
        (ome_xml(ome_image(SizeZ=7)), "lacks plane 7"),
    ],
)
def test_absent_data_is_an_error(tmp_path, text, message):
    with pytest.raises(dp.DamagedFileError, match=message):
        dp.read_stack(write_pages(tmp_path / "a.tif", STACK, [text]))


@pytest.mark.parametrize(
    ("resolution", "tag", "pixel"), [(1e5, "CENTIMETER", 0.1), (10, "NONE", 0.1), (1, "NONE", 1.0)]
)
def test_imagej_pixel_size_follows_the_resolution_unit(tmp_path, resolution, tag, pixel):
    header = "ImageJ=1.54\nimages=5\nslices=5\nunit=um\n"
    options = {"resolution": (resolution,) * 2, "resolutionunit": tag, "description": header}
    tifffile.imwrite(tmp_path / "a.tif", STACK, metadata=None, **options)
    assert dp.read_stack(tmp_path / "a.tif").spacing[1:] == (pixel, pixel)


def test_imagej_signed_values_are_shifted_back(tmp_path):
    header = "ImageJ=1.54\nimages=5\nslices=5\ncf=0\nc0=-32768.0\nc1=1.0\n"
    write_pages(tmp_path / "a.tif", STACK + 32700, [header])
    np.testing.assert_array_equal(dp.read_stack(tmp_path / "a.tif").data, STACK.astype(int) - 68)


def test_appended_pages_and_invalid_private_tags_are_accepted(tmp_path):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    raw = write_pages(tmp_path / "tag.tif", STACK, first_tags=[(65000, 3, 1, 7, True)]).read_bytes()
    (tmp_path / "tag.tif").write_bytes(raw.replace(b"\xe8\xfd\x03\x00", b"\xe8\xfd\x63\x00"))
    for name in ("appended.tif", "tag.tif"):
        np.testing.assert_array_equal(dp.read_stack(tmp_path / name).data, STACK)


@pytest.mark.parametrize(
    ("name", "write"), [("a.lsm", synthetic.write_lsm), ("a.stk", synthetic.write_stk)]
)
def test_lsm_and_stk_give_their_voxel_size(tmp_path, name, write):
    stack = dp.read_stack(write(tmp_path / name, STACK))
    np.testing.assert_array_equal(stack.data, STACK)
    assert stack.spacing == pytest.approx(SPACING)


def test_metaseries_planes_are_sorted_by_illumination(tmp_path):
    texts = [
        synthetic.metaseries_description(3 - z / 4, dye) for z in range(3) for dye in ("GFP", "RFP")
    ]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for plane, text in zip(distinct_voxels(6), texts, strict=True):
            file.write(plane, description=text, software="MetaSeries", metadata=None)
    stack = dp.read_stack(tmp_path / "a.tif", 1)
    np.testing.assert_array_equal(stack.data, distinct_voxels(6)[1::2])
    assert (stack.spacing, stack.na, stack.labels["channel"]) == ((-0.25, 0.08, 0.065), 1.4, "RFP")


@pytest.mark.parametrize(
    "header",
    [
        "state.acq.numberOfZSlices=3\rstate.acq.zStepSize=0.5\rstate.acq.numberOfChannelsSave=2\r"
        "state.acq.numberOfFrames=2",
        "SI.hChannels.channelSave = [1;3]\nSI.hStackManager.actualNumSlices = 3\n"
        "SI.hStackManager.framesPerSlice = 2\nSI.hStackManager.actualStackZStepSize = 0.5",
    ],
)
def test_scanimage_channels_and_frames_are_separated_from_z(tmp_path, header):
    planes = distinct_voxels(3, 2, 2)
    stack = dp.read_stack(
        write_pages(tmp_path / "a.tif", planes.reshape(12, 6, 8), [header] * 12), 1, 1
    )
    np.testing.assert_array_equal(stack.data, planes[:, 1, 1])
    assert stack.spacing[0] == 0.5
    with pytest.raises(dp.FileError, match="stopped early"):
        dp.read_stack(write_pages(tmp_path / "a.tif", distinct_voxels(9), [header] * 9))


def write_named_planes(folder, names, planes=None, **options):
    for name, plane in zip(
        names, distinct_voxels(len(names)) if planes is None else planes, strict=True
    ):
        tifffile.imwrite(folder / f"{name}.tif", plane, metadata=None, **options)
    return folder


@pytest.mark.parametrize(
    ("names", "step"),
    [
        (["z-2", "z-1", "z0", "z1"], None),
        (["b_-3", "b_-2", "b_-1"], None),
        (["img-009", "img-010", "img-011"], None),
        (["z-0", "z-1", "z-2"], None),
        (["z-0.25um", "z0um", "z+0.25um", "z0.5um"], 0.25),
        (["z_900nm", "z_1000nm", "z_1100nm"], 0.1),
        (["a1.8", "a1.9", "a1.10"], None),
        (["11h59m58_z1", "11h59m59_z2", "12h00m00_z3"], None),
    ],
)
def test_planes_are_ordered_by_their_numbers(tmp_path, names, step):
    stack = dp.read_stack(write_named_planes(tmp_path, names))
    np.testing.assert_array_equal(stack.data, distinct_voxels(len(names)))
    assert stack.spacing[0] == step


def test_a_hyphen_that_may_be_a_minus_is_warned_of(tmp_path):
    with pytest.warns(dp.FileWarning, match="minus"):
        stack = dp.read_stack(write_named_planes(tmp_path, ["z-600nm", "z-400nm", "z-200nm"]))
    np.testing.assert_array_equal(stack.data, distinct_voxels(3))


def test_file_names_can_number_channels_and_wavelengths(tmp_path):
    (both := tmp_path / "both").mkdir()
    write_named_planes(both, [f"a_z{z}_ch{c:02}" for z in range(3) for c in range(2)])
    np.testing.assert_array_equal(dp.read_stack(both, 1).data, distinct_voxels(6)[1::2])
    (both / "a_z2_ch01.tif").unlink()
    with pytest.raises(dp.FileError, match="only 5"):
        dp.read_stack(both, 1)
    with pytest.raises(dp.FileError, match="3 channels"):
        dp.read_stack(write_named_planes(tmp_path, ["b_450nm", "b_500nm", "b_550nm"]))


def test_planes_that_carry_the_header_of_their_whole_stack(tmp_path):
    header = "ImageJ=1.54\nimages=3\nslices=3\nunit=um\nspacing=0.25\n"
    stack = dp.read_stack(write_named_planes(tmp_path, "012", description=header))
    np.testing.assert_array_equal(stack.data, distinct_voxels(3))
    assert stack.spacing[0] == 0.25


def test_micro_manager_planes_give_their_z_positions(tmp_path):
    for z, plane in enumerate(STACK):
        text = json.dumps({"PixelSizeUm": 0.065, "ZPositionUm": 9 - z / 4})
        name = f"img_channel000_position000_time000000000_z{z:03}.tif"
        write_pages(tmp_path / name, [plane], first_tags=[(51123, "s", 0, text, True)])
    assert dp.read_stack(tmp_path).spacing == (-0.25, 0.065, 0.065)
