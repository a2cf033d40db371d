"""Tests of the napari widgets in a real window. They need a display, such as that of `xvfb-run`."""

import os
import re
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.io._source import ChannelMetadata
from diffpsf.io.writers._tiff import OutputHeader, write_ome
from diffpsf.report._verdict import OUTCOME_COLOURS

from . import beads

pytestmark = [pytest.mark.extras, pytest.mark.iterates]


@pytest.fixture
def viewer():
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1300, 860)
    yield viewer
    viewer.close()


def save_screenshot(viewer, name):
    """Save a screenshot, if DIFFPSF_SCREENSHOTS names a folder."""
    from qtpy.QtWidgets import QApplication

    if folder := os.environ.get("DIFFPSF_SCREENSHOTS"):
        QApplication.processEvents()
        viewer.screenshot(Path(folder) / f"{name}.png", canvas_only=False, flash=False)


def open_widget(viewer, name):
    return viewer.window.add_plugin_dock_widget("diffpsf", name)[1]


def press(button):
    button.native.click()


def wait_for_status(widget):
    """Wait until the widget's work is done, and return its status text."""
    from qtpy.QtWidgets import QApplication

    end = time.monotonic() + 300
    while widget.task.busy:
        assert time.monotonic() < end
        QApplication.processEvents()
        time.sleep(0.01)
    return widget.task.status.toPlainText()


def test_the_manifest_is_valid():
    from npe2 import PluginManifest

    manifest = PluginManifest.from_distribution("diffpsf")
    manifest.validate_imports()
    assert len(manifest.contributions.widgets) == 3


def test_sliders_redraw_without_compiling(viewer):
    widget = open_widget(viewer, "Simulate a PSF")
    widget.n_sample.value = 1.33
    wait_for_status(widget)
    sliders, compiled = [widget.na, widget.wavelength, widget.depth, *widget.modes], []

    def record_compilation(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(record_compilation)
    for ends in (
        "min min max" + " max" * 7,
        "max min max" + " min" * 7,
        "max max min" + " max" * 7,
    ):
        for slider, end in zip(sliders, ends.split(), strict=True):
            slider.value = getattr(slider, end)
        assert wait_for_status(widget).startswith(
            "The brightest"
        ) and "Warning" not in wait_for_status(widget)
    for slider, value in zip(sliders, (1.3, 600, 3, 0, 40, -50, 0, 0, 0, 0), strict=True):
        slider.value = value
    wait_for_status(widget)
    assert not compiled
    save_screenshot(viewer, "simulate")

    scope, pupil = dp.Microscope(1.3, 0.6, 1.518, 1.33, 3), dp.Pupil({6: 0.04, 7: -0.05})
    grid = dp.Grid((33, 65, 65), (0.1, 0.065, 0.065))
    grid = dp.Grid(grid.shape, grid.spacing, z=grid.z + round(dp.metrics.best_focus(scope), 3))
    psf = dp.Polar(scope, grid, pupil)()
    assert compiled, "The listener missed a compilation, so the check above proves nothing."
    assert dp.metrics.relative_square_error(viewer.layers["PSF"].data, psf) < 1e-7
    jax.monitoring.unregister_event_duration_listener(record_compilation)


def test_deconvolve_with_the_result_of_a_fit(viewer, tmp_path):
    places = [(1.4, 2.0, 2.2), (1.5, 6.0, 5.5), (1.4, 2.2, 6.6)]
    photons = beads.field_of_beads(
        beads.WATER, lambda _: {6: 0.04}, (15, 90, 96), beads.SPACING, places, [3e4, 2e4, 2e6]
    )
    counts, file = beads.camera_counts(photons), tmp_path / "beads.ome.tif"
    header = OutputHeader(
        (1, 1, *counts.shape), beads.SPACING, [ChannelMetadata(emission=0.52)], 1.2, 1.33
    )
    write_ome(file, counts, counts.dtype, header)
    (layer,) = viewer.open(file, plugin="napari")
    layer.contrast_limits = 100, 3000
    widget = open_widget(viewer, "Fit beads")
    assert (widget.form.pixel.value, widget.form.na.value) == (90, 1.2)
    press(widget.run)
    assert "Strehl ratio" in wait_for_status(widget) and "2 used, 1 rejected" in wait_for_status(
        widget
    )
    save_screenshot(viewer, "fit")
    status = wait_for_status(widget)
    word = status.partition(":")[0]
    assert widget.outcome.visible and widget.outcome.value.endswith(word)
    assert OUTCOME_COLOURS[word.lower()] in widget.outcome.native.styleSheet()
    assert re.findall(r"(?m)^(.*): \d+ ± \d+ nm RMS", status) == ["Astigmatism"]
    assert "FWHM z: " in status and "Effective NA" in status and not re.search(r"Z\d", status)
    accepted, rejected = (
        viewer.layers[f"{layer.name}: {kind}"] for kind in ("accepted", "rejected")
    )
    assert np.allclose(accepted.data * beads.SPACING[1:], np.array(places)[:2, 1:], atol=0.02)
    assert rejected.features["reason"][0].startswith("saturated")
    assert viewer.layers[f"{layer.name}: residual"].data.shape == counts.shape
    widget.save_to(tmp_path / "out")
    assert "report.html" in wait_for_status(widget) and dp.load(tmp_path / "out").converged

    restore = open_widget(viewer, "Deconvolve")
    restore.form.layer.value, restore.psf.value = layer, viewer.layers[f"{layer.name}: model"]
    restore.iterations.value = 5
    press(restore.run)
    wait_for_status(restore)
    assert viewer.layers[f"{layer.name}: deconvolved"].data[7, 22, 24] > 2 * counts[7, 22, 24]


def test_errors_and_cancelling(viewer):
    widget = open_widget(viewer, "Deconvolve")
    press(widget.run)
    assert wait_for_status(widget) == "Error: There is no image layer. Open a stack first."
    volumes = np.random.default_rng(0).poisson(50, (2, 8, 32, 32))
    volumes[1, 4, 16, 16] = 5000
    viewer.add_image(
        volumes, name="<b>cells", scale=(1, 200, 90, 90), units=("s", "nm", "nm", "nm")
    )
    viewer.dims.set_point(0, 1)
    press(widget.run)
    assert "fill them in: NA, Wavelength (nm), Immersion index" in wait_for_status(widget)
    form = widget.form
    form.na.value, form.wavelength.value, form.n_immersion.value = 1.4, 520, 1.33
    press(widget.run)
    assert wait_for_status(widget).startswith("Error: na=1.4 must be below n_immersion=1.33")

    form.na.value, widget.iterations.value = 1.2, 10_000
    press(widget.run)
    assert widget.task.busy and not widget.task.cancel.native.isHidden()
    press(widget.task.cancel)
    assert wait_for_status(widget) == "Cancelled." and len(viewer.layers) == 1
    widget.iterations.value = 5
    press(widget.run)
    assert "background" in wait_for_status(widget)
    save_screenshot(viewer, "deconvolve")
    assert viewer.layers[-1].data.argmax() == volumes[1].argmax()
