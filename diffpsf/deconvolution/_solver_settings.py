"""The final settings for deconvolving one channel, and their application to a region of a volume.

"Haze" is the out-of-focus intensity from the far part of a widefield PSF. Haze is computed once per
volume on a binned grid, and is all that a tile needs to know about the other tiles.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._types import Progress
from ..imaging._convolve import Shape
from ..numerics._remap import VoxelMap, remap, source_box, source_size
from ._haze import DefocusCone
from ._noise import SignalAndNoise
from ._problem import SolverInputs
from ._richardson_lucy import richardson_lucy
from ._tiles import Tile, Tiling
from ._volume import LazyVolume, Region, whole_region
from .learned import _unet as unet

_BYTES_PER_VOXEL_PER_PSF = 12
_NETWORK_BYTES_PER_VOXEL = 400
_apply_network = jax.jit(unet.apply)


class SolverSettings(NamedTuple):
    """Everything that determines one channel's result. Unfinished jobs save these fields by name.

    Attributes:
        psf: A kernel for each image plane whose index is in `planes`. A kernel's sum is the fraction of
            an emitter's photons that it holds. Without any kernel, the image is copied.
        pedestal: The intensity whose shot noise equals the background's noise. The image is shifted so
            that its `background` lies at this level, which makes its noise nearly Poisson.
        tv: The weight of total-variation smoothing.
        smoothing: The weight of Good's roughness along z, y and x.
        fill: Whether patches of zeros are padding, which was never measured and so is read as NaN.
        cone: The binned far part of the PSF (its defocus cone), or None if `psf` is the whole PSF.
        network: The weights of a U-Net that finishes the deconvolution, or empty for none.
        noise: The image's typical intensity above the background, and the noise at that intensity.
        shift: The matrix that maps (1, y, x) to the (z, y, x) offset at which the result is resampled.
        scale: A factor that gives the result the image's intensity. All time points use the same one.
    """

    psf: Float[np.ndarray, "planes z y x"]
    planes: Float[np.ndarray, " planes"]
    iterations: int = 0
    background: float = 0.0
    pedestal: float = 0.0
    tv: float = 0.0
    smoothing: Float[np.ndarray, "3"] = np.zeros(3)
    fill: bool = False
    cone: DefocusCone | None = None
    network: tuple[np.ndarray, ...] = ()
    noise: SignalAndNoise | None = None
    shift: VoxelMap = np.zeros((3, 3))
    scale: float = 1.0

    @property
    def footprint(self) -> Shape:
        """The shape of the neighbourhood that affects a voxel, by which tiles must overlap."""
        size = np.maximum(self.psf.shape[1:], unet.RECEPTIVE_FIELD if self.network else 1)
        return tuple(size.tolist())

    def window_shape(self, tiling: Tiling) -> Shape:
        """Return the shape of the region that a tile deconvolves, which is larger if it is aligned."""
        if not self.shift.any():
            return tiling.window
        size = np.add(source_size(self.shift, tiling.core), np.multiply(2, self.footprint))
        return tuple(np.minimum(size, tiling.shape).tolist())

    @property
    def added_bytes(self) -> int:
        """The memory per voxel beyond that of Richardson-Lucy with one PSF."""
        network_bytes = _NETWORK_BYTES_PER_VOXEL if self.network else 0
        return _BYTES_PER_VOXEL_PER_PSF * max(len(self.psf) - 1, 0) + network_bytes

    def _measured(self, volume: LazyVolume) -> LazyVolume:
        return volume.without_zero_fill() if self.fill else volume

    def haze_and_scale(self, volume: LazyVolume) -> tuple[np.ndarray, float]:
        """Return the binned haze, which is empty without a cone, and the `scale` that suits `volume`."""
        if self.cone is None:
            return np.zeros(0), 1.0
        binned = self._measured(volume).binned(tuple(self.cone.bin_shape.tolist()))
        return self.cone.haze_and_scale(binned, self.background, self.pedestal)

    def inputs(self, volume: LazyVolume, region: Region, haze: np.ndarray) -> SolverInputs:
        image = self._measured(volume).read(region)
        mask, first_z, last_z = np.isfinite(image), region[0].start, region[0].stop - 1
        image = np.where(mask, image + np.float32(self.pedestal - self.background), 0)
        background = self.pedestal + (self.cone.unbinned(haze, region) if self.cone else 0)
        # A tile needs only the PSFs around its own depths.
        first_psf = max(np.searchsorted(self.planes, first_z, "right") - 1, 0)
        needed = slice(first_psf, np.searchsorted(self.planes, last_z) + 1)
        psfs = self.psf[needed]
        psf, planes = (psfs, self.planes[needed] - first_z) if len(psfs) > 1 else (psfs[0], None)
        return SolverInputs(image, psf, planes, background, None if mask.all() else mask)

    def _near_fraction(self, region: Region) -> Float[np.ndarray, "z 1 1"]:
        """Return the fraction of an emitter's photons that `psf` holds, in each plane of the region."""
        z = np.arange(region[0].start, region[0].stop)
        sums = np.interp(z, self.planes, self.psf.sum((1, 2, 3))) if self.cone else np.ones(len(z))
        return sums[:, None, None].astype(np.float32)

    def network_features(
        self, volume: LazyVolume, region: Region, haze: np.ndarray
    ) -> tuple[Float[Array, "z y x features"], np.ndarray]:
        """Return the U-Net's input, and the factor that converts its output to the image's units."""
        assert self.noise is not None
        inputs, noise = self.inputs(volume, region, haze), self.noise
        unit = 3 * max(noise.signal, noise.noise_std)
        near_unit = self._near_fraction(region) * unit
        snr = noise.signal_to_noise
        features = unet.features(inputs, near_unit, self.smoothing, self.iterations, snr)
        return features, np.asarray(unit * (1 if inputs.mask is None else inputs.mask), np.float32)

    def restore_whole(
        self, volume: LazyVolume, haze: np.ndarray, progress: Progress | None = None
    ) -> Float[np.ndarray, "z y x"]:
        """Return the deconvolved and aligned volume."""
        whole = whole_region(volume.shape)
        result = self.restore(volume, whole, haze, progress)
        return remap(result, self.shift, whole, whole) if self.shift.any() else result

    def restore_tile(
        self, volume: LazyVolume, tiling: Tiling, tile: Tile, haze: np.ndarray
    ) -> Float[np.ndarray, "z y x"]:
        """Return the tile's core. With a mirrored or rotated camera, its light may lie far from it."""
        if not self.shift.any():
            return self.restore(volume, tile.window, haze)[tile.core_in_window]
        window = source_box(self.shift, tile.core, self.window_shape(tiling), volume.shape)
        return remap(self.restore(volume, window, haze), self.shift, window, tile.core)

    def restore(
        self, volume: LazyVolume, region: Region, haze: np.ndarray, progress: Progress | None = None
    ) -> Float[np.ndarray, "z y x"]:
        """Return the deconvolved region, which is 0 where nothing was measured. It is not aligned."""
        if not len(self.psf):
            return np.nan_to_num(volume.read(region))
        if self.network:
            features, unit = self.network_features(volume, region, haze)
            result = np.maximum(np.asarray(_apply_network(self.network, features)), 0) * unit
        else:
            inputs = self.inputs(volume, region, haze)
            # Smoothing weakens between neighbouring voxels that differ by more than `edge`.
            edge = self.noise.edge_threshold if self.noise else None
            keywords = inputs._asdict() | {"tv": self.tv, "smoothing": self.smoothing, "edge": edge}
            estimate = richardson_lucy(**keywords, iterations=self.iterations, progress=progress)
            result = np.asarray(estimate) / self._near_fraction(region)
            result = result if inputs.mask is None else result * inputs.mask
        result *= self.scale
        return result
