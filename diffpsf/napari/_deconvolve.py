"""The widget that deconvolves."""

import napari
import numpy as np
from magicgui import widgets

from .._types import Foreign, Progress
from ..fitting._result import FitResult
from ..jobs._deconvolve_array import Deconvolution, deconvolve
from ._form import LayerForm, aligned
from ._layers import FIT, placed_like, put
from ._task import Task

_OPTICS = "These optics"


class DeconvolveWidget(widgets.Container):
    """Restores the selected layer, with its optics or with a fit from the other widget."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = napari_viewer
        self.form, self.task = LayerForm(napari_viewer), Task()
        self.psf = widgets.ComboBox(label="PSF", choices=self._sources)
        self.iterations = widgets.SpinBox(label="Iterations", max=10_000)
        self.iterations.native.setSpecialValueText("from the noise")
        self.refine = widgets.CheckBox(text="Correct the optics from the image")
        self.form.insert(1, self.psf)
        self.form.extend([self.iterations, self.refine])
        self.run = widgets.PushButton(text="Deconvolve")
        super().__init__(widgets=[aligned(self.form), self.run, self.task], labels=False)
        self.run.changed.connect(self._run)
        self.psf.changed.connect(lambda source: self.form.show_optics(source == _OPTICS))
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.psf.reset_choices)

    def _sources(self, _: Foreign = None) -> list[tuple[str, Foreign]]:
        fits = [(one.name, one) for one in self._viewer.layers if FIT in one.metadata]
        return [(_OPTICS, _OPTICS), *fits]

    def _run(self) -> None:
        layer, source = self.form.layer.value, self.psf.value
        settings = {"iterations": self.iterations.value or None, "refine": self.refine.value}
        try:
            load = self.form.stack()
            psf, modality = (
                self.form.optics() if source == _OPTICS else (source.metadata[FIT], None)
            )
        except ValueError as error:
            return self.task.fail(error)
        unreliable = isinstance(psf, FitResult) and not psf.converged
        doubt = "Warning: the fit is unreliable." * unreliable

        def work(report: Progress) -> Deconvolution:
            return deconvolve(load(), psf, modality=modality, progress=report, **settings)

        def show(done: Deconvolution) -> str:
            ndim = min(layer.ndim, 3)
            image = np.reshape(done.image, done.image.shape[-ndim:])
            options = {"colormap": layer.colormap, **placed_like(layer, ndim)}
            put(self._viewer, "image", f"{layer.name}: deconvolved", image, **options)
            return "\n".join([*(f"{k}: {v}" for k, v in done.choices.items()), doubt]).strip()

        self.task.start(work, show)
