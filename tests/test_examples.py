"""The notebooks, and the examples in the README and the docs, run as written."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.io._source import ChannelMetadata
from diffpsf.io.writers._tiff import OutputHeader, write_ome

from . import beads
from .test_measured import AIR085

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[1]
TEXTS = {
    page.stem: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", TEXTS[page], re.DOTALL)


def commands(page):
    return re.findall(r"^diffpsf ([^#\n]*)", "".join(blocks(page, "sh")), re.MULTILINE)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, data, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("DIFFPSF_SHORT_NOTEBOOKS", "1")
    # Asking for `data` skips this without DIFFPSF_DATA, so that no test downloads anything.
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    nbclient.NotebookClient(notebook, timeout=1800, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.filterwarnings("error::diffpsf.FitWarning")
@pytest.mark.parametrize("page", [page for page in TEXTS if blocks(page, "python")])
def test_python_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        if Path(AIR085).name not in block:
            exec(block, names)
            continue
        shutil.copy(request.getfixturevalue("data")(AIR085), tmp_path)
        with pytest.warns(dp.FitWarning, match=r"correlated: .*tilt\[x\] with zernike\[8\]"):
            exec(block, names)
        assert names["solution"].status == "degenerate"
    assert "dp" in names


@pytest.mark.parametrize("page", [page for page in TEXTS if commands(page)])
def test_commands(page, run, monkeypatch):
    """With stand-ins for the reader's files, the reader's cluster, and a whole training."""
    from distributed import LocalCluster

    psf = beads.bead_image(beads.WATER, {6: 0.03}, (15, 37, 37), beads.SPACING, (1.4, 1.6, 1.65))
    counts = beads.camera_counts(2e4 * psf)
    dp.write_stack("beads.tif", counts, beads.SPACING)
    header = OutputHeader(
        (1, 1, *counts.shape), beads.SPACING, [ChannelMetadata(emission=0.52)], 1.2, 1.33
    )
    Path("2026-03").mkdir()
    for name in ("cells.ome.tif", "2026-03/a.ome.tif"):
        write_ome(Path(name), counts, counts.dtype, header)
    monkeypatch.setattr("diffpsf.deconvolution.learned._simulation.SIMULATED_SHAPE", counts.shape)
    dp.write_stack("psf.tif", psf.astype(np.float32), beads.SPACING)
    if page in ("deconvolution", "files"):
        assert run(commands("fitting")[0])[0] == 0
    if page == "deconvolution":
        assert run("deconvolve cells.ome.tif --psf out --iterations 1 -o big.ome.zarr")[0] == 0

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster:
        for command in commands(page):
            command = command.replace("*", "a") + " --steps 1" * command.startswith("train")
            status, text = run(command.replace("tcp://127.0.0.1:8786", cluster.scheduler_address))
            assert status == 0, f"{command}: {text}"
            Path("restored.ome.tif").unlink(missing_ok=True)
            shutil.rmtree("restored.ome.zarr", ignore_errors=True)
