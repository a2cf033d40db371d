"""Coverage-guided fuzzing of the parsers: `python -m tests.files.fuzz FOLDER -max_total_time=1800`.

The first byte of an input picks the parser. Any exception but `FileError` is a failure, as is a run that
takes over 10 s or 2 GB. FOLDER stores the corpus, and any input that failed.
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import scipy.io
import tifffile

from . import synthetic

with atheris.instrument_imports(include=["diffpsf.io"]):
    from diffpsf import FileError, load, read_pupil, read_stack
    from diffpsf.io import _units as units
    from diffpsf.io.readers._plane_names import layout_from_names

STACK = synthetic.distinct_voxels(4)


def try_to_read(path):
    for picks in ((), (0, 0, 0), (1, 0, 0)):
        with contextlib.suppress(FileError):
            return read_stack(path, *picks)


def targets(folder):
    """Yield each fuzz target, a function of bytes, together with a valid input for it."""

    def file_target(path, open_file=try_to_read):
        def target(raw):
            path.write_bytes(raw)
            open_file(path)

        return target, path.read_bytes()

    def description_target(text):
        def target(raw):
            try_to_read(
                synthetic.write_pages(
                    folder / "described.tif", STACK, [raw.replace(b"\0", b" ")] * 4
                )
            )

        return target, text.encode()

    def parse_quantity(raw):
        for parse in (units.parse_length, units.parse_angle, units.parse_bytes):
            with contextlib.suppress(ValueError):
                parse(raw.decode("utf-8", "replace"))

    def order_names(raw):
        layout_from_names(
            [f"{line}.tif" for line in set(raw.decode("utf-8", "replace").split("\n"))]
        )

    yield parse_quantity, b"-5.2e2 nm"
    yield order_names, b"a_z-0.2um_c1\na_z0um_c1\na_z-0.2um_c2\na_z0um_c2"
    planes = "".join(
        f'<Plane TheZ="{z}" PositionZ="{-z / 4}" PositionZUnit="um"/>' for z in range(4)
    )
    children = '<Channel EmissionWavelength="520"/><TiffData IFD="0" PlaneCount="4"/>' + planes
    yield description_target(
        synthetic.ome_xml(synthetic.ome_image(children, SizeZ=4, PhysicalSizeZ=0.25))
    )
    yield description_target(
        "ImageJ=1.54\nimages=4\nchannels=2\nslices=2\nframes=1\nunit=um\nspacing=0.2\n"
    )
    yield description_target(
        "SI.hChannels.channelSave = [1;2]\nSI.hStackManager.numSlices = 2\nSI.zs = [0 1]"
    )
    yield description_target(synthetic.metaseries_description(1.0))
    yield description_target('{"shape": [4, 6, 8], "axes": "ZYX", "spacing": 0.2, "unit": "um"}')
    yield file_target(
        synthetic.write_dv(folder / "a.dv", STACK, stage=range(4), channels=2, panels=1)
    )
    yield file_target(synthetic.write_stk(folder / "a.stk", STACK))
    yield file_target(synthetic.write_lsm(folder / "a.lsm", STACK))
    yield file_target(
        synthetic.write_lif(folder / "a.lif", ("a", STACK, [(3, 1e-6), (2, 1e-6), (1, 1e-6)]))
    )
    scaling = '<Scaling><Items><Distance Id="Z"><Value>1e-7</Value></Distance></Items></Scaling>'
    yield file_target(synthetic.write_czi(folder / "a.czi", STACK, scaling))
    tifffile.imwrite(folder / "a.tif", STACK, imagej=True)
    yield file_target(folder / "a.tif")
    for compressed in (False, True):
        scipy.io.savemat(folder / "a.mat", {"na": 1.2, "stack": STACK}, do_compression=compressed)
        yield file_target(folder / "a.mat")
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    yield file_target(
        synthetic.write_ome_zarr(folder / "z", STACK, axes, [2, 1, 1]) / ".zattrs",
        lambda p: try_to_read(p.parent),
    )
    yield file_target(
        synthetic.write_bigdataviewer(folder / "b.xml", synthetic.distinct_voxels(1, 2, 4))
    )
    (folder / "a.csv").write_text("title\nfringe;RMS (nm)\n5;1,5\n37;-2\n")
    yield file_target(folder / "a.csv", read_pupil)
    saved = Path(__file__).parents[1] / "saved" / "result-format-2.json"
    (folder / "a.json").write_bytes(saved.read_bytes())
    yield file_target(folder / "a.json", load)


def main(corpus, *flags):
    warnings.simplefilter("ignore")
    logging.disable()
    corpus = Path(corpus)
    corpus.mkdir(exist_ok=True)
    scratch = Path(tempfile.mkdtemp(dir=corpus.parent))
    functions, seeds = zip(*targets(scratch), strict=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(bytes([number]) + seed)

    def run_target(raw):
        with contextlib.suppress(FileError):
            functions[raw[0] % len(functions)](raw[1:]) if raw else None

    limits = ["-timeout=10", "-rss_limit_mb=2000", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], *limits, *flags, str(corpus)], run_target)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
