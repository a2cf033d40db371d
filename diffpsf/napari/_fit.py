"""The napari widget that fits a pupil to the beads in an image layer."""

from pathlib import Path

import napari
import numpy as np
from jaxtyping import Float
from magicgui import widgets
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QSizePolicy

from .._types import Progress
from ..fitting._fit import fit
from ..fitting._result import FitResult
from ..io._stack import Stack
from ..report._html_elements import OUTCOME_SIGNS
from ..report._outputs import write_outputs
from ..report._quality_control import width_rows
from ..report._verdict import OUTCOME_COLOURS, Verdict, summary_lines, verdict
from ._form import LayerForm, align_labels, number_field
from ._layers import add_result_layer, placement_of
from ._task import BackgroundTask

_MARKER_WIDTH = 4.0  # The width of the ring that marks a bead, in units of wavelength / NA.

Volume = Float[np.ndarray, "z y x"]


def _status_text(result: FitResult, judged: Verdict) -> str:
    """Return the terminal's summary, with the widths and the leading aberrations after its headline."""
    headline, *details = summary_lines(result, judged)
    widths = [
        f"FWHM {axis}: {width} nm, theory {theory} ({word})"
        for axis, width, _, theory, _, _, word in width_rows(result, judged)
    ]
    aberrations = [
        f"{a.name.capitalize()}: {1e3 * a.rms:.0f} ± {max(1e3 * a.error, 1):.0f} nm RMS"
        for a in judged.aberrations
        if result.converged
    ]
    return "\n\n".join(
        filter(None, [headline, "\n".join(widths), "\n".join(aberrations), *details])
    )


class FitWidget(widgets.Container):
    """Fits the selected layer, and shows the beads, the model, the residual and a summary."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer, self._last_fit = napari_viewer, None
        # The form asks for a layer and its optics, and the task runs work off the main thread.
        self.form, self.task = LayerForm(napari_viewer), BackgroundTask()
        self.diameter = number_field("Bead (nm)", 4000, step=10, tooltip="The beads' diameter.")
        self.form.append(self.diameter)
        self.run = widgets.PushButton(text="Fit")
        self.save = widgets.PushButton(text="Save the report and the PSF...", enabled=False)
        self.outcome = widgets.Label(visible=False)  # It shows "Pass", "Fail" or "Undecided".
        self.outcome.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
        policy = QSizePolicy.Policy
        self.outcome.native.setSizePolicy(policy.Preferred, policy.Fixed)
        self.task.native.setSizePolicy(policy.Preferred, policy.Expanding)  # The summary is long.
        parts = [align_labels(self.form), self.run, self.save, self.outcome, self.task]
        super().__init__(widgets=parts, labels=False)
        self.run.changed.connect(self._run)
        self.save.changed.connect(self._choose_folder)

    def _run(self) -> None:
        self.outcome.visible = False  # An earlier verdict must not stand above an error.
        layer, diameter = self.form.layer.value, self.diameter.value / 1e3
        try:
            load_stack, (optics, modality) = self.form.stack_loader(), self.form.optics()
        except ValueError as error:
            return self.task.show_error(error)

        def work(report: Progress) -> tuple[FitResult, Stack, Volume, str, str]:
            stack = load_stack()
            result = fit(stack, optics, bead_diameter=diameter, modality=modality, progress=report)
            model, judged = np.asarray(result.predict()), verdict(result)
            return result, stack, model, judged.outcome, _status_text(result, judged)

        self.task.start(work, lambda done: self._show(layer, *done))

    def _show(
        self,
        layer: Image,
        result: FitResult,
        stack: Stack,
        model: Volume,
        outcome: str,
        status: str,
    ) -> str:
        """Add the result's layers, and return the status text. `model` is NaN away from the beads."""
        self._last_fit, self.save.enabled = (result, stack), True
        name, viewer, hidden = layer.name, self._viewer, {"visible": False, **placement_of(layer)}
        residual = np.nan_to_num(stack.data - model)
        limit = float(np.abs(residual).max()) or 1.0
        options = {"colormap": "twilight_shifted", "contrast_limits": (-limit, limit)}
        add_result_layer(viewer, "image", f"{name}: residual", residual, options | hidden)
        options = {"contrast_limits": layer.contrast_limits}
        filled = np.nan_to_num(model, nan=np.nanmin(model))
        add_result_layer(viewer, "image", f"{name}: model", filled, options | hidden, fit=result)

        microscope, spacing = result.microscope, np.array(stack.spacing)
        usable_na = microscope.rim  # The pupil ends at the NA, or at a lower critical angle.
        size = _MARKER_WIDTH * float(microscope.wavelength / usable_na) / spacing[2]
        # A bead's misfit is its RMS residual beyond the noise, as a fraction of its RMS signal.
        misfits = {"misfit": [bead.misfit for bead in result.beads]}
        reasons = {"reason": [spot.reason for spot in result.rejected]}
        for kind, spots, colour, features in (
            ("accepted", result.beads, "lime", misfits),
            ("rejected", result.rejected, "magenta", reasons),
        ):
            # The points leave out z, so that they show in every plane.
            voxels = np.reshape([spot.position for spot in spots], (-1, 3)) / spacing
            placement = placement_of(layer, ndim=2)
            options = {"features": features | {"plane": voxels[:, 0]}, **placement}
            style = {"size": size, "border_color": colour, "face_color": "transparent"}
            add_result_layer(viewer, "points", f"{name}: {kind}", voxels[:, 1:], options | style)

        self.outcome.value = f"{OUTCOME_SIGNS[outcome]} {outcome.capitalize()}"
        font = "color: white; font-size: 14pt; font-weight: bold; padding: 4px"
        self.outcome.native.setStyleSheet(f"background: {OUTCOME_COLOURS[outcome]}; {font}")
        self.outcome.visible = True
        return status

    def _choose_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self.native, "A folder for the report"):
            self.save_to(Path(folder))

    def save_to(self, folder: Path) -> None:
        """Write the last fit's files, as `diffpsf fit` does by default."""
        assert self._last_fit is not None
        result, stack = self._last_fit
        self.task.start(
            lambda report: write_outputs(folder, result, stack, imagej=False, overwrite=False),
            lambda _: f"Open {folder / 'report.html'} in a browser.",
        )
