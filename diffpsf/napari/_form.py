"""The form in which the user picks an image layer, and enters its optics and voxel size."""

import dataclasses
from collections.abc import Callable

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Image
from qtpy.QtWidgets import QLabel

from ..imaging.modalities._modality import FITTABLE_MODALITIES, Modality
from ..io._stack import Stack
from ..optics._microscope import Microscope
from ._layers import is_result_layer, layer_metadata, shown_volume_loader


def number_field(
    label: str, maximum: float, step: float, tooltip: str, blank: str = "unknown"
) -> widgets.FloatSpinBox:
    """Return a spin box whose value 0 means "not set", and shows as the text `blank`."""
    field = widgets.FloatSpinBox(label=label, min=0, max=maximum, step=step, tooltip=tooltip)
    field.native.setDecimals(3 if step < 1 else 2)
    field.native.setSpecialValueText(blank)
    return field


def align_labels(form: widgets.Container) -> widgets.Container:
    """Give the labels one width. magicgui measures them before napari's style has set their font."""
    names = {field.label for field in form}
    labels = [label for label in form.native.findChildren(QLabel) if label.text() in names]
    width = max(label.fontMetrics().horizontalAdvance(label.text()) for label in labels)
    for label in labels:
        label.setMinimumWidth(round(1.15 * width))
    return form


class LayerForm(widgets.Container):
    """A form that follows the selected layer, and fills itself in from that layer's metadata."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self._metadata = viewer, Stack(np.zeros((0, 0, 0)))  # a header without voxels
        self.layer = widgets.ComboBox(label="Layer", choices=self._image_layers)
        self.pixel = number_field("Pixel (nm)", 1e4, 1, "The pixel size in the sample.")
        self.z_step = number_field("z step (nm)", 1e5, 10, "The distance between planes.")
        self.backwards = widgets.CheckBox(text="The focus moves towards the objective")
        self.na = number_field("NA", 1.9, 0.05, "The numerical aperture.")
        tooltip = "The emission wavelength, or the laser's for two-photon."
        self.wavelength = number_field("Wavelength (nm)", 2000, 10, tooltip)
        self.n_immersion = number_field("Immersion index", 2, 0.01, "Air 1, water 1.33, oil 1.518.")
        self.n_sample = number_field("Sample index", 2, 0.01, "Water is 1.33.", "as the immersion")
        self.modality = widgets.ComboBox(label="Modality", choices=FITTABLE_MODALITIES)
        self.excitation = number_field("Laser (nm)", 2000, 10, "The excitation wavelength.")
        self.pinhole = number_field("Pinhole (AU)", 20, 0.1, "The diameter in Airy units.", "1")
        voxels = [self.pixel, self.z_step, self.backwards]
        self._optics = [self.na, self.wavelength, self.n_immersion, self.n_sample, self.modality]
        confocal = [self.excitation, self.pinhole]
        super().__init__(widgets=[self.layer, *voxels, *self._optics, *confocal])
        self.margins = (0, 0, 0, 0)
        self.layer.changed.connect(self._fill_from_layer)
        self.modality.changed.connect(lambda: self.show_optics(True))
        viewer.layers.selection.events.active.connect(self._follow_selection)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.layer.reset_choices)
        self._follow_selection()
        self._fill_from_layer()
        self.show_optics(True)

    def show_optics(self, shown: bool) -> None:
        for field in self._optics:
            field.visible = shown
        self.excitation.visible = self.pinhole.visible = shown and self.modality.value == "confocal"

    def _image_layers(self, _: object = None) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Image)]

    def _follow_selection(self, _: object = None) -> None:
        """Switch to the selected layer, unless diffpsf made it: a result must not displace its input."""
        active = self._viewer.layers.selection.active
        if isinstance(active, Image) and not is_result_layer(active):
            self.layer.reset_choices()
            self.layer.value = active

    def _fill_from_layer(self) -> None:
        """Show the layer's metadata, and clear the other fields so that no stale value remains."""
        if self.layer.value is None:
            return
        self._metadata = known = layer_metadata(self.layer.value)
        dz, _, dx = (step or 0 for step in known.spacing)  # In µm. An unknown step is None.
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
        is_offered = known.modality in FITTABLE_MODALITIES
        self.modality.value = known.modality if is_offered else "widefield"
        if known.modality == "two-photon":
            self.wavelength.value = self.excitation.value

    def stack_loader(self) -> Callable[[], Stack]:
        """Check the form now, and return a function that loads the shown volume, which may be slow."""
        load_volume = shown_volume_loader(self._viewer, self.layer.value)
        _require_filled(self.pixel, *([self.z_step] if self.layer.value.ndim > 2 else []))
        _, dy, dx = self._metadata.spacing
        dz = self.z_step.value / (-1e3 if self.backwards.value else 1e3)
        pixel = self.pixel.value / 1e3
        spacing = dz or None, pixel * (abs(dy / dx) if dy and dx else 1), pixel
        known = dataclasses.replace(self._metadata, spacing=spacing, na=None, n_immersion=None)
        if self.wavelength.value:
            known = dataclasses.replace(known, wavelength=self.wavelength.value / 1e3)
        return lambda: dataclasses.replace(known, data=load_volume())

    def optics(self) -> tuple[Microscope, Modality]:
        confocal = self.modality.value == "confocal"
        _require_filled(self.na, self.wavelength, self.n_immersion, *[self.excitation] * confocal)
        values = self.na.value, self.wavelength.value / 1e3, self.n_immersion.value
        scan = (self.excitation.value / 1e3, self.pinhole.value or None) if confocal else ()
        microscope = Microscope(*values, n_sample=self.n_sample.value or None)
        return microscope, Modality(self.modality.value, *scan)


def _require_filled(*fields: widgets.FloatSpinBox) -> None:
    if missing := [field.label for field in fields if not field.value]:
        raise ValueError(f"The layer does not state these, so fill them in: {', '.join(missing)}.")
