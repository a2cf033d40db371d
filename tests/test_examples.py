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
from .test_fit import bead_photons
from .test_measured import AIR085

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[1]
TEXTS = {
    page.stem: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
NOTEBOOKS = sorted(path.stem for path in ROOT.glob("notebooks/*.ipynb"))
ITERATES = {"README", "estimator", "fitting", "routine", "training"}
ITERATES |= {"learned_deconvolution", "phase_retrieval", "pytorch"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", TEXTS[page], re.DOTALL)


def commands(page):
    return re.findall(r"^diffpsf ([^#\n]*)", "".join(blocks(page, "sh")), re.MULTILINE)


def cases(names, iterating=ITERATES):
    """The pages or notebooks with these names. All but the `iterating` ones mostly compile."""
    return [n if n in iterating else pytest.param(n, marks=pytest.mark.compiles) for n in names]


@pytest.mark.parametrize("name", cases(NOTEBOOKS))
def test_notebook(name, data, monkeypatch):
    # Asking for `data` skips this without DIFFPSF_DATA, so that no test downloads anything.
    monkeypatch.setenv("DIFFPSF_SHORT_NOTEBOOKS", "1")
    run_notebook(ROOT / "notebooks" / f"{name}.ipynb")


@pytest.mark.study
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_in_full(name, data, monkeypatch):
    monkeypatch.delenv("DIFFPSF_SHORT_NOTEBOOKS", raising=False)
    run_notebook(ROOT / "notebooks" / f"{name}.ipynb")


def run_notebook(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    nbclient.NotebookClient(notebook, timeout=1800, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.filterwarnings("error::diffpsf.FitWarning")
@pytest.mark.parametrize("page", cases([page for page in TEXTS if blocks(page, "python")]))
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


@pytest.mark.parametrize(
    "page", cases(filter(commands, TEXTS), iterating=set(TEXTS) - {"README", "deconvolution"})
)
def test_commands(page, run, monkeypatch):
    """With stand-ins for the reader's files, the reader's cluster, and a whole training."""
    from distributed import LocalCluster

    # The fits of this bead share their compiled programs with other tests.
    psf, counts = bead_photons() / 2e4, beads.camera_counts(bead_photons())
    dp.write_stack("beads.tif", counts, beads.SPACING)
    header = OutputHeader(
        (1, 1, *counts.shape), beads.SPACING, [ChannelMetadata(emission=0.52)], 1.2, 1.33
    )
    Path("2026-03").mkdir()
    for name in ("beads.ome.tif", "cells.ome.tif", "2026-03/a.ome.tif"):
        write_ome(Path(name), counts, counts.dtype, header)
    if page == "widths":  # This page has a file for each colour, and aligns an image of all three.
        colours = {"blue": 0.45, "green": 0.52, "red": 0.6}
        for colour in colours:
            dp.write_stack(f"{colour}.tif", counts, beads.SPACING)
        channels = [ChannelMetadata(emission=wavelength) for wavelength in colours.values()]
        header = OutputHeader((1, 3, *counts.shape), beads.SPACING, channels, 1.4, 1.518)
        write_ome(Path("cells.ome.tif"), np.concatenate([counts] * 3), counts.dtype, header)
    monkeypatch.setattr("diffpsf.deconvolution.learned._simulation.SIMULATED_SHAPE", (16, 40, 40))
    dp.write_stack("psf.tif", psf.astype(np.float32), beads.SPACING)
    if page in ("deconvolution", "files"):
        assert run(commands("fitting")[0])[0] == 0
    if page == "deconvolution":
        assert run("deconvolve cells.ome.tif --psf out --iterations 1 -o big.ome.zarr")[0] == 0

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster:
        for command in commands(page):
            command = command.replace("*", "a") + " --steps 1" * command.startswith("train")
            command += " --widths-only" * ("blue.tif" in command)  # This spares three new fits.
            status, text = run(command.replace("tcp://127.0.0.1:8786", cluster.scheduler_address))
            assert status == 0, f"{command}: {text}"
            Path("restored.ome.tif").unlink(missing_ok=True)
            shutil.rmtree("restored.ome.zarr", ignore_errors=True)
