"""How one channel is restored, once all is decided."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from .._types import Progress
from ..imaging._convolve import Shape
from ._haze import Cone, Haze, spread
from ._noise import Noise
from ._richardson_lucy import richardson_lucy
from ._volume import Region, Volume
from .learned import _unet as unet
from .learned._features import features

_NONE = np.zeros(0)
_BYTES_PER_PSF, _NETWORK_BYTES = 12, 400
_network = jax.jit(unet.apply)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """Its fields are arrays and numbers, so that a job can keep it on disk.

    Attributes:
        psf: One for each of `planes`, with a sum that is the share of an emitter's light in it. With
            no PSF, the image is copied.
        smoothing: The weight along z, y and x.
        pedestal: What the background is replaced by, so that the noise is that of counted photons.
        fill: Whether patches of zeros were never measured.
        cone: The fields of a `Cone`, if `psf` is just its near part.
        network: The weights of a U-Net that finishes the restoration.
        noise: The fields of the image's `Noise`, if it was measured.
        shift: Its rows give from (1, y, x) how many voxels further each is fetched, along z, y and x.
        scale: On the result. It is the same for all time points, so that they compare.
    """

    psf: np.ndarray
    planes: np.ndarray
    iterations: int
    background: float
    pedestal: float
    tv: float
    smoothing: np.ndarray
    fill: bool
    cone: tuple[np.ndarray, ...] = ()
    network: tuple[np.ndarray, ...] = ()
    noise: tuple[float, ...] = ()
    shift: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((3, 3)))
    scale: float = 1.0

    @property
    def reach(self) -> Shape:
        """The shape of the PSF for which tiles are planned."""
        least = np.maximum(self.psf.shape[1:], unet.REACH if self.network else 1)
        return tuple((least + np.ceil(np.abs(self.shift[:, 0])).astype(int)).tolist())

    @property
    def extra_bytes(self) -> int:
        """For each voxel, beyond the plain solver's."""
        return _BYTES_PER_PSF * max(len(self.psf) - 1, 0) + _NETWORK_BYTES * bool(self.network)

    def measured(self, volume: Volume) -> Volume:
        return volume.without_fill() if self.fill else volume

    def haze(self, volume: Volume) -> np.ndarray:
        """What all tiles of a volume need to know of the others."""
        return self.far_field(volume).light

    def far_field(self, volume: Volume) -> Haze:
        if not self.cone:
            return Haze(_NONE, 1.0)
        cone = Cone(*self.cone)
        overview = self.measured(volume).binned(tuple(cone.factors.tolist()))
        return cone.haze(overview, self.background, self.pedestal)

    def problem(self, volume: Volume, region: Region, haze: np.ndarray) -> tuple[dict, np.ndarray]:
        """A region's arguments for `richardson_lucy`, and the share of the light that they explain."""
        image, z = self.measured(volume).read(region), np.arange(region[0].start, region[0].stop)
        mask, background = np.isfinite(image), self.pedestal
        if self.cone:
            background = background + spread(haze, tuple(Cone(*self.cone).factors.tolist()), region)
        # A tile needs only the PSFs around its own depths.
        first = max(np.searchsorted(self.planes, z[0], "right") - 1, 0)
        used = slice(first, np.searchsorted(self.planes, z[-1]) + 1)
        psfs, planes = self.psf[used], self.planes[used] - z[0]
        arguments = {
            "image": np.where(mask, image + np.float32(self.pedestal - self.background), 0),
            "psf": psfs if len(psfs) > 1 else psfs[0],
            "planes": planes if len(psfs) > 1 else None,
            "background": background,
            "mask": None if mask.all() else mask,
        }
        share = np.interp(z, self.planes, self.psf.sum((1, 2, 3))) if self.cone else np.ones(len(z))
        return arguments, share[:, None, None].astype(np.float32)

    def features(
        self, volume: Volume, region: Region, haze: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """What a network sees, and the unit of its answer."""
        (given, share), noise = self.problem(volume, region, haze), Noise(*self.noise)
        unit = 3 * max(noise.signal, noise.deviation)
        measured = 1 if given["mask"] is None else given["mask"]
        seen = features(given, share * unit, self.smoothing, self.iterations, noise.ratio)
        return seen, np.asarray(unit * measured, np.float32)

    def __call__(
        self, volume: Volume, region: Region, haze: np.ndarray, progress: Progress | None = None
    ) -> np.ndarray:
        """The restored region. It is 0 where nothing was measured."""
        if not len(self.psf):
            return np.nan_to_num(volume.read(region))
        restored = self._restore(volume, region, haze, progress)
        return _shifted(restored, self.shift, region) if self.shift.any() else restored

    def _restore(
        self, volume: Volume, region: Region, haze: np.ndarray, progress: Progress | None
    ) -> np.ndarray:
        if self.network:
            seen, unit = self.features(volume, region, haze)
            return np.maximum(np.asarray(_network(self.network, seen)), 0) * unit * self.scale
        given, share = self.problem(volume, region, haze)
        options = {"tv": self.tv, "smoothing": self.smoothing, "progress": progress}
        options["edge"] = Noise(*self.noise).edge if self.noise else None
        restored = (
            np.asarray(richardson_lucy(iterations=self.iterations, **given, **options)) / share
        )
        restored *= self.scale
        return restored if given["mask"] is None else restored * given["mask"]


def _shifted(values: np.ndarray, shift: np.ndarray, region: Region) -> np.ndarray:
    matrix = np.eye(3) + np.insert(shift[:, 1:], 0, 0, axis=1)
    offset = (shift @ (1, region[1].start, region[2].start)).tolist()
    return np.maximum(ndimage.affine_transform(values, matrix, offset, mode="nearest"), 0)


UNCHANGED = Recipe(np.zeros((0, 1, 1, 1)), _NONE, 0, 0.0, 0.0, 0.0, np.zeros(3), False)
