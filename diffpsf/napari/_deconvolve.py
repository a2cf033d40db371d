"""The napari widget that deconvolves an image layer."""

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Layer

from .._types import Progress
from ..fitting._result import FitResult
from ..jobs._deconvolve_array import Deconvolution, deconvolve
from ._form import LayerForm, align_labels
from ._layers import FIT_KEY, add_result_layer, placement_of
from ._task import BackgroundTask

_FROM_FORM = "These optics"  # The entry of the PSF menu that uses the form's optics, not a fit.


class DeconvolveWidget(widgets.Container):
    """Deconvolves the selected layer, with the optics in the form or with a fit from "Fit beads"."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = napari_viewer
        self.form, self.task = LayerForm(napari_viewer), BackgroundTask()
        self.psf = widgets.ComboBox(label="PSF", choices=self._psf_sources)
        self.iterations = widgets.SpinBox(label="Iterations", max=10_000)
        self.iterations.native.setSpecialValueText("from the noise")
        self.refine = widgets.CheckBox(text="Correct the optics from the image")
        self.form.insert(1, self.psf)
        self.form.extend([self.iterations, self.refine])
        self.run = widgets.PushButton(text="Deconvolve")
        super().__init__(widgets=[align_labels(self.form), self.run, self.task], labels=False)
        self.run.changed.connect(self._run)
        self.psf.changed.connect(lambda source: self.form.show_optics(source == _FROM_FORM))
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.psf.reset_choices)

    def _psf_sources(self, _: object = None) -> list[tuple[str, Layer | str]]:
        fits = [(layer.name, layer) for layer in self._viewer.layers if FIT_KEY in layer.metadata]
        return [(_FROM_FORM, _FROM_FORM), *fits]  # The PSF menu's entries, as (label, value).

    def _run(self) -> None:
        layer, source = self.form.layer.value, self.psf.value
        settings = {"iterations": self.iterations.value or None, "refine": self.refine.value}
        try:
            load_stack = self.form.stack_loader()
            saved_fit = None if source == _FROM_FORM else source.metadata[FIT_KEY]
            psf, modality = (saved_fit, None) if saved_fit else self.form.optics()
        except ValueError as error:
            return self.task.show_error(error)
        unreliable = isinstance(psf, FitResult) and not psf.converged

        def work(report: Progress) -> Deconvolution:
            return deconvolve(load_stack(), psf, modality=modality, progress=report, **settings)

        def show(result: Deconvolution) -> str:
            ndim = min(layer.ndim, 3)
            image = np.reshape(result.image, result.image.shape[-ndim:])
            options = {"colormap": layer.colormap, **placement_of(layer, ndim)}
            add_result_layer(self._viewer, "image", f"{layer.name}: deconvolved", image, options)
            lines = [f"{setting}: {description}" for setting, description in result.choices.items()]
            return "\n".join([*lines, "Warning: the fit is unreliable."] if unreliable else lines)

        self.task.start(work, show)  # `work` runs in the background, and `show` gets its result.
