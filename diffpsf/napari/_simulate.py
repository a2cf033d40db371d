"""The napari widget that simulates a PSF, with sliders for the optics and the aberrations."""

import napari
import numpy as np
from jaxtyping import Float
from magicgui import widgets
from napari.layers import Image

from ..numerics._zernike import zernike_name
from ..optics._grid import Grid
from . import _live_psf as live
from ._form import align_labels, number_field
from ._layers import add_result_layer
from ._task import BackgroundTask

_MIN_SLIDER_WIDTH_PIXELS = 240


class SimulateWidget(widgets.Container):
    """Redraws a PSF as the sliders move. If they move during a redraw, their last values come next."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        # `_pending` holds the slider values that await drawing, and `_drawn` those on display.
        self._viewer, self._pending, self._drawn, self._layer = napari_viewer, None, None, None
        self.immersion = widgets.ComboBox(label="Immersion", choices=list(live.IMMERSIONS))
        tip, text_at_zero = "Water is 1.33.", "as the immersion"
        self.n_sample = number_field("Sample index", 2, step=0.01, tooltip=tip, blank=text_at_zero)
        self.pixel = widgets.FloatSpinBox(label="Pixel (nm)", value=65, min=5, max=2000, step=5)
        self.z_step = widgets.FloatSpinBox(label="z step (nm)", value=100, min=5, max=5000, step=10)
        self.planes = widgets.SpinBox(label="Planes", value=33, min=1, max=257, step=2)
        self.side = widgets.SpinBox(label="Width (pixels)", value=65, min=9, max=513, step=2)
        spin_boxes = [self.n_sample, self.pixel, self.z_step, self.planes, self.side]
        for field in spin_boxes:
            field.native.setKeyboardTracking(False)  # Qt then signals only once typing is finished.

        self.na = widgets.FloatSlider(label="NA", value=1.4, max=2, step=0.01)
        low, high = (round(1e3 * end) for end in live.WAVELENGTH_RANGE)
        self.wavelength = widgets.Slider(label="Wavelength (nm)", value=520, min=low, max=high)
        self.depth = widgets.FloatSlider(label="Depth (µm)", max=live.MAX_DEPTH, step=0.1)
        self.modes, max_nm = [], round(1e3 * live.MAX_MODE_RMS)
        for j in live.NOLL_INDICES:
            label, tip = f"{zernike_name(j).capitalize()} (nm)", f"The RMS of Noll mode {j}."
            slider = widgets.Slider(label=label, tooltip=tip, value=0, min=-max_nm, max=max_nm)
            self.modes.append(slider)
        sliders = [self.na, self.wavelength, self.depth, *self.modes]
        for slider in sliders:
            slider.min_width = _MIN_SLIDER_WIDTH_PIXELS
        self.task = BackgroundTask()
        fields = [self.immersion, *spin_boxes, *sliders]
        form = align_labels(widgets.Container(widgets=fields))
        super().__init__(widgets=[form, self.task], labels=False)
        self._limit_na()
        self.immersion.changed.connect(self._limit_na)
        for field in fields:
            field.changed.connect(self._request_redraw)
        self._request_redraw()

    def _limit_na(self) -> None:
        immersion, na = live.IMMERSIONS[self.immersion.value], self.na.value
        with self.na.changed.blocked():
            self.na.min, self.na.max = immersion.min_na, immersion.max_na
            self.na.value = min(max(na, self.na.min), self.na.max)

    def _request_redraw(self) -> None:
        immersion, pixel = live.IMMERSIONS[self.immersion.value], self.pixel.value / 1e3
        self.depth.enabled = self.n_sample.value not in (0, immersion.n)
        shape = self.planes.value, self.side.value, self.side.value
        n_sample, wavelength = self.n_sample.value or immersion.n, self.wavelength.value / 1e3
        grid = Grid(shape, (self.z_step.value / 1e3, pixel, pixel))
        na, depth = self.na.value, self.depth.value
        zernike = tuple(mode.value / 1e3 for mode in self.modes)
        self._pending = live.SliderValues(immersion, n_sample, grid, na, wavelength, depth, zernike)
        self._draw_pending()

    def _draw_pending(self) -> None:
        if self.task.busy or (values := self._pending) is None:
            return
        self._pending = None
        self.task.start(
            work=lambda report: live.compute_psf(values),
            show=lambda psf: self._show(values, psf),
            # Hide the progress bar unless a new immersion, sample index or grid needs compiling.
            quiet=self._drawn is not None and self._drawn[:3] == values[:3],
            then=self._draw_pending,
        )

    def _show(self, values: live.SliderValues, psf: Float[np.ndarray, "z y x"]) -> str:
        grid, limits, layer = values.grid, (0, float(psf.max())), self._layer
        same_grid = self._drawn is not None and self._drawn.grid == grid
        if isinstance(layer, Image) and layer in self._viewer.layers and same_grid:
            # napari's annotation of `data` wrongly excludes NumPy arrays.
            layer.data = psf  # pyright: ignore[reportAttributeAccessIssue]
            layer.contrast_limits_range = layer.contrast_limits = limits
        else:
            origin = grid.z[0], grid.y[0], grid.x[0]
            placement = {"scale": grid.spacing, "translate": origin, "units": ("µm",) * 3}
            style = {"colormap": "inferno", "gamma": 0.5, "contrast_limits": limits}
            layer = add_result_layer(self._viewer, "image", "PSF", psf, placement | style)
            self._viewer.dims.set_point(self._viewer.dims.ndim - 3, 0)
        self._drawn, self._layer = values, layer
        optics = {"na": values.na, "wavelength": values.wavelength}
        layer.metadata.update(optics, n_immersion=values.immersion.n)
        return f"The brightest pixel holds {limits[1]:.1%} of a plane's photons."
