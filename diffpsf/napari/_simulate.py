"""The widget that simulates, with sliders."""

import napari
import numpy as np
from magicgui import widgets

from .._types import Foreign
from ..numerics._zernike import zernike_name
from ..optics._grid import Grid
from . import _live_psf as live
from ._form import aligned, number
from ._layers import put
from ._task import Task

_SLIDER = 240
"""The least width, in the screen's pixels."""


class SimulateWidget(widgets.Container):
    """Redraws a layer as its sliders move. While it is drawing, only their last position counts."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer, self._wanted, self._drawn = napari_viewer, None, None
        self._layer: Foreign = None
        self.immersion = widgets.ComboBox(label="Immersion", choices=list(live.IMMERSIONS))
        self.n_sample = number("Sample index", 2, 0.01, "Water 1.33.", "as the immersion")
        self.pixel = widgets.FloatSpinBox(label="Pixel (nm)", value=65, min=5, max=2000, step=5)
        self.z_step = widgets.FloatSpinBox(label="z step (nm)", value=100, min=5, max=5000, step=10)
        self.planes = widgets.SpinBox(label="Planes", value=33, min=1, max=257, step=2)
        self.side = widgets.SpinBox(label="Width (pixels)", value=65, min=9, max=513, step=2)
        typed = [self.n_sample, self.pixel, self.z_step, self.planes, self.side]
        for field in typed:
            field.native.setKeyboardTracking(False)

        self.na = widgets.FloatSlider(label="NA", value=1.4, max=2, step=0.01)
        low, high = (round(1e3 * end) for end in live.WAVELENGTHS)
        self.wavelength = widgets.Slider(label="Wavelength (nm)", value=520, min=low, max=high)
        self.depth = widgets.FloatSlider(label="Depth (µm)", max=live.DEEPEST, step=0.1)
        most = round(1e3 * live.LARGEST_MODE)
        self.modes = [
            widgets.Slider(
                label=f"{zernike_name(j).capitalize()} (nm)",
                tooltip=f"Noll {j}, RMS",
                value=0,
                min=-most,
                max=most,
            )
            for j in live.MODES
        ]
        for slider in (self.na, self.wavelength, self.depth, *self.modes):
            slider.min_width = _SLIDER
        self.task = Task()
        fields = [self.immersion, *typed, self.na, self.wavelength, self.depth, *self.modes]
        form = aligned(widgets.Container(widgets=fields))
        super().__init__(widgets=[form, self.task], labels=False)
        self._limit_na()
        self.immersion.changed.connect(self._limit_na)
        for field in fields:
            field.changed.connect(self._changed)
        self._changed()

    def _limit_na(self) -> None:
        medium, na = live.IMMERSIONS[self.immersion.value], self.na.value
        with self.na.changed.blocked():
            self.na.min, self.na.max = live.least_na(medium), medium.largest_na
            self.na.value = min(max(na, self.na.min), self.na.max)

    def _changed(self) -> None:
        medium, pixel = live.IMMERSIONS[self.immersion.value], self.pixel.value / 1e3
        self.depth.enabled = self.n_sample.value not in (0, medium.n)
        shape = self.planes.value, self.side.value, self.side.value
        self._wanted = live.Setting(
            medium,
            self.n_sample.value or medium.n,
            Grid(shape, (self.z_step.value / 1e3, pixel, pixel)),
            self.na.value,
            self.wavelength.value / 1e3,
            self.depth.value,
            tuple(mode.value / 1e3 for mode in self.modes),
        )
        self._draw()

    def _draw(self) -> None:
        if self.task.busy or (setting := self._wanted) is None:
            return
        self._wanted, compiled = None, self._drawn is not None and self._drawn[:3] == setting[:3]
        self.task.start(
            lambda report: live.draw(setting),
            lambda psf: self._show(setting, psf),
            quiet=compiled,
            then=self._draw,
        )

    def _show(self, setting: live.Setting, psf: np.ndarray) -> str:
        grid, limits = setting.grid, (0, float(psf.max()))
        if self._layer in self._viewer.layers and self._drawn and self._drawn.grid == grid:
            self._layer.data = psf
            self._layer.contrast_limits_range = self._layer.contrast_limits = limits
        else:
            origin = grid.z[0], grid.y[0], grid.x[0]
            place = {"scale": grid.spacing, "translate": origin, "units": ("µm",) * 3}
            look = {"colormap": "inferno", "gamma": 0.5, "contrast_limits": limits}
            self._layer = put(self._viewer, "image", "PSF", psf, **place, **look)
            self._viewer.dims.set_point(self._viewer.dims.ndim - 3, 0)
        self._drawn = setting
        optics = {"na": setting.na, "wavelength": setting.wavelength}
        self._layer.metadata.update(optics, n_immersion=setting.immersion.n)
        return f"The brightest pixel holds {limits[1]:.1%} of a plane's light."
