"""The choice of a layer, and the optics and voxels that go with it."""

import dataclasses
from collections.abc import Callable

import numpy as np
from magicgui import widgets
from napari.layers import Image
from qtpy.QtWidgets import QLabel

from .._types import Foreign
from ..imaging.modalities._modality import FITTABLE, Modality
from ..io._stack import Stack
from ..optics._microscope import Microscope
from ._layers import shown_volume, stated


def number(label: str, most: float, step: float, tooltip: str, blank: str = "unknown") -> Foreign:
    """A field in which 0 stands for `blank`."""
    field = widgets.FloatSpinBox(label=label, min=0, max=most, step=step, tooltip=tooltip)
    field.native.setDecimals(3 if step < 1 else 2)
    field.native.setSpecialValueText(blank)
    return field


def aligned(form: Foreign) -> Foreign:
    """magicgui measures the labels before napari's style has set their font."""
    names = {field.label for field in form}
    labels = [label for label in form.native.findChildren(QLabel) if label.text() in names]
    width = max(label.fontMetrics().horizontalAdvance(label.text()) for label in labels)
    for label in labels:
        label.setMinimumWidth(round(1.15 * width))
    return form


class LayerForm(widgets.Container):
    """It follows the selected layer, and fills itself in from that."""

    def __init__(self, viewer: Foreign) -> None:
        self._viewer, self._stated = viewer, Stack(np.zeros((0, 0, 0)))
        self.layer = widgets.ComboBox(label="Layer", choices=self._images)
        self.pixel = number("Pixel (nm)", 1e4, 1, "In the sample.")
        self.z_step = number("z step (nm)", 1e5, 10, "Between planes.")
        self.backwards = widgets.CheckBox(text="The focus moves towards the objective")
        self.na = number("NA", 1.9, 0.05, "The numerical aperture.")
        self.wavelength = number(
            "Wavelength (nm)", 2000, 10, "The emission's; for two-photon the laser's."
        )
        self.n_immersion = number("Immersion index", 2, 0.01, "Air 1, water 1.33, oil 1.518.")
        self.n_sample = number("Sample index", 2, 0.01, "Water 1.33.", "as the immersion")
        self.modality = widgets.ComboBox(label="Modality", choices=FITTABLE)
        self.excitation = number("Laser (nm)", 2000, 10, "The exciting wavelength.")
        self.pinhole = number("Pinhole (AU)", 20, 0.1, "In Airy units.", "1")
        self._voxels = [self.pixel, self.z_step, self.backwards]
        self._optics = [self.na, self.wavelength, self.n_immersion, self.n_sample, self.modality]
        super().__init__(
            widgets=[self.layer, *self._voxels, *self._optics, self.excitation, self.pinhole]
        )
        self.margins = (0, 0, 0, 0)
        self.layer.changed.connect(self._fill)
        self.modality.changed.connect(lambda: self.show_optics(True))
        viewer.layers.selection.events.active.connect(self._follow)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.layer.reset_choices)
        self._follow()
        self._fill()
        self.show_optics(True)

    def show_optics(self, shown: bool) -> None:
        for field in self._optics:
            field.visible = shown
        self.excitation.visible = self.pinhole.visible = shown and self.modality.value == "confocal"

    def _images(self, _: Foreign = None) -> list[tuple[str, Foreign]]:
        return [(one.name, one) for one in self._viewer.layers if isinstance(one, Image)]

    def _follow(self, _: Foreign = None) -> None:
        """A result that appears does not take the place of its input."""
        active = self._viewer.layers.selection.active
        if isinstance(active, Image) and active.metadata.get("made_by") != "diffpsf":
            self.layer.reset_choices()
            self.layer.value = active

    def _fill(self) -> None:
        """Another layer's values must not pass for this one's, so what it lacks is cleared."""
        if self.layer.value is None:
            return
        self._stated = known = stated(self.layer.value)
        dz, _, dx = (step or 0 for step in known.spacing)
        self.backwards.value = dz < 0
        for field, value in (
            (self.pixel, 1e3 * abs(dx)),
            (self.z_step, 1e3 * abs(dz)),
            (self.na, known.na),
            (self.wavelength, 1e3 * (known.wavelength or 0)),
            (self.n_immersion, known.n_immersion),
            (self.excitation, 1e3 * (known.excitation or 0)),
            (self.pinhole, known.pinhole),
        ):
            field.value = value if value and value <= field.max else 0
        self.modality.value = known.modality if known.modality in FITTABLE else "widefield"
        if known.modality == "two-photon":
            self.wavelength.value = self.excitation.value

    def stack(self) -> Callable[[], Stack]:
        """A function that loads the shown volume, which may take long."""
        data, index = shown_volume(self._viewer, self.layer.value)
        _require(self.pixel, *[self.z_step] * (data.ndim > 2))
        _, dy, dx = self._stated.spacing
        dz, pixel = (
            self.z_step.value / (-1e3 if self.backwards.value else 1e3),
            self.pixel.value / 1e3,
        )
        spacing = dz or None, pixel * (abs(dy / dx) if dy and dx else 1), pixel
        known = dataclasses.replace(self._stated, spacing=spacing, na=None, n_immersion=None)
        if self.wavelength.value:
            known = dataclasses.replace(known, wavelength=self.wavelength.value / 1e3)
        return lambda: dataclasses.replace(known, data=np.array(data[index], ndmin=3, copy=None))

    def optics(self) -> tuple[Microscope, Modality]:
        confocal = self.modality.value == "confocal"
        _require(self.na, self.wavelength, self.n_immersion, *[self.excitation] * confocal)
        lens = self.na.value, self.wavelength.value / 1e3, self.n_immersion.value
        scan = (self.excitation.value / 1e3, self.pinhole.value or None) if confocal else ()
        return Microscope(*lens, self.n_sample.value or None), Modality(self.modality.value, *scan)


def _require(*fields: Foreign) -> None:
    if missing := [field.label for field in fields if not field.value]:
        raise ValueError(f"The layer does not state these, so fill them in: {', '.join(missing)}.")
