"""The widget that fits beads."""

from pathlib import Path

import napari
import numpy as np
from magicgui import widgets
from qtpy.QtWidgets import QFileDialog

from .._types import Foreign, Progress
from ..fitting._fit import fit
from ..fitting._result import FitResult
from ..io._stack import Stack
from ..report._outputs import write_outputs
from ..report._verdict import summary_lines, verdict
from ._form import LayerForm, aligned, number
from ._layers import FIT, placed_like, put
from ._task import Task

_RING = 4.0
"""The width of a bead's marker, in wavelength / NA."""
_LISTED = 4


class FitWidget(widgets.Container):
    """Fits the selected layer, and shows the beads, the model, the residual and the verdict."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer, self._last = napari_viewer, None
        self.form, self.task = LayerForm(napari_viewer), Task()
        self.diameter = number("Bead (nm)", 4000, 10, "Its diameter.")
        self.form.append(self.diameter)
        self.run = widgets.PushButton(text="Fit")
        self.save = widgets.PushButton(text="Save the report and the PSF...", enabled=False)
        super().__init__(widgets=[aligned(self.form), self.run, self.save, self.task], labels=False)
        self.run.changed.connect(self._run)
        self.save.changed.connect(self._choose_folder)

    def _run(self) -> None:
        layer, diameter = self.form.layer.value, self.diameter.value / 1e3
        try:
            load, (scope, modality) = self.form.stack(), self.form.optics()
        except ValueError as error:
            return self.task.fail(error)

        def work(report: Progress) -> tuple:
            stack = load()
            result = fit(stack, scope, bead_diameter=diameter, modality=modality, progress=report)
            return result, stack, result.predict(), summary_lines(result, verdict(result))

        self.task.start(work, lambda outcome: self._show(layer, *outcome))

    def _show(
        self, layer: Foreign, result: FitResult, stack: Stack, model: np.ndarray, lines: list[str]
    ) -> str:
        self._last, self.save.enabled, place = (result, stack), True, placed_like(layer)
        residual = np.nan_to_num(stack.data - model)
        reach = float(np.abs(residual).max()) or 1.0
        name, viewer = layer.name, self._viewer
        options = {"colormap": "twilight_shifted", "contrast_limits": (-reach, reach)}
        put(viewer, "image", f"{name}: residual", residual, visible=False, **options, **place)
        options = {"contrast_limits": layer.contrast_limits, "metadata": {FIT: result}}
        filled = np.nan_to_num(model, nan=np.nanmin(model))
        put(viewer, "image", f"{name}: model", filled, visible=False, **options, **place)

        scope, steps = result.microscope, np.array(stack.spacing)
        size = _RING * float(scope.wavelength / scope.rim) / steps[2]
        misfits = {"misfit": [bead.misfit for bead in result.beads]}
        reasons = {"reason": [spot.reason for spot in result.rejected]}
        for kind, spots, colour, features in (
            ("accepted", result.beads, "lime", misfits),
            ("rejected", result.rejected, "magenta", reasons),
        ):
            # Points without a z show in every plane.
            at = np.reshape([spot.position for spot in spots], (-1, 3)) / steps
            options = {"features": features | {"plane": at[:, 0]}, **placed_like(layer, 2)}
            look = {"size": size, "border_color": colour, "face_color": "transparent"}
            put(viewer, "points", f"{name}: {kind}", at[:, 1:], **options, **look)

        errors = result.zernike_error
        leading = sorted(result.zernike.items(), key=lambda mode: -abs(mode[1]))[:_LISTED]
        modes = ", ".join(f"Z{j} {1e3 * c:.0f} ± {1e3 * errors[j]:.0f}" for j, c in leading)
        return "\n\n".join([*lines, f"{modes} nm RMS"])

    def _choose_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self.native, "A folder for the report"):
            self.save_to(Path(folder))

    def save_to(self, folder: Path) -> None:
        """Write what `diffpsf fit` writes."""
        assert self._last is not None
        result, stack = self._last
        self.task.start(
            lambda report: write_outputs(folder, result, stack, imagej=False, overwrite=False),
            lambda _: f"Open {folder / 'report.html'} in a browser.",
        )
