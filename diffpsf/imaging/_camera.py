"""The conversion between photons and a camera's counts, with its noise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Image


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """A camera that records `counts = offset + (photons + read noise) / photons_per_count`.

    Each value is a number, a (y, x) map of the stack's pixels as sCMOS cameras have, or None for
    `fit` to estimate it.

    Attributes:
        offset: The counts in the dark.
        photons_per_count: The conversion factor on the data sheet, in e⁻/ADU. For an EMCCD, divide
            it by the electron-multiplying gain, and by 2 for the excess noise.
        read_noise: The standard deviation of the read noise, in electrons. From a variance map in
            counts², take the square root and multiply by `photons_per_count`.
        saturation: The count at which pixels clip. By default it is recognised in the data.
        origin: The (y, x) pixel of the maps at which the stack starts, if it is a crop.
    """

    offset: float | np.ndarray | None = None
    photons_per_count: float | np.ndarray | None = None
    read_noise: float | np.ndarray | None = None
    saturation: float | None = None
    origin: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name in ("offset", "photons_per_count", "read_noise"):
            if getattr(self, name) is None:
                continue
            value = np.asarray(getattr(self, name))
            if value.dtype.kind not in "fiu" or value.ndim not in (0, 2):
                raise ValueError(f"The camera's {name} must be a number or a (y, x) map.")
            if not np.isfinite(value).all():
                raise ValueError(f"The camera's {name} must be finite.")
            object.__setattr__(self, name, value.astype(float) if value.ndim else float(value))
        if self.photons_per_count is not None and np.min(self.photons_per_count) <= 0:
            raise ValueError("photons_per_count must be positive; it is the data sheet's e⁻/ADU.")
        if self.read_noise is not None and np.min(self.read_noise) < 0:
            raise ValueError("read_noise is a standard deviation, and must not be negative.")

    def record(self, photons: Image, key: Array) -> Float[Array, "..."]:
        """Return noisy counts for these expected photons, to make training data. Values left at None
        count as an ideal camera's. Counts are not rounded, and their gradient is that of their mean."""
        photons = jnp.asarray(photons, float)
        camera, (shot_key, read_key) = self.cropped(photons.shape[-2:]), jax.random.split(key)
        mean = jax.lax.stop_gradient(photons)
        electrons = jax.random.poisson(shot_key, jnp.maximum(mean, 0)) + (photons - mean)
        if camera.read_noise is not None:
            electrons = electrons + camera.read_noise * jax.random.normal(read_key, photons.shape)
        gain = 1.0 if camera.photons_per_count is None else camera.photons_per_count
        counts = electrons / gain + (0.0 if camera.offset is None else camera.offset)
        return counts if camera.saturation is None else jnp.minimum(counts, camera.saturation)

    def cropped(self, shape: tuple[int, ...]) -> "Camera":
        """Return this camera with its maps cut to a stack whose planes have `shape`."""

        def crop(name: str) -> float | np.ndarray | None:
            value = getattr(self, name)
            if np.ndim(value) == 0:
                return value
            y, x = self.origin or (0, 0)
            part = value[y : y + shape[0], x : x + shape[1]]
            if part.shape != shape or (self.origin is None and value.shape != shape):
                raise ValueError(
                    f"The camera's {name} map is {value.shape}, but the planes are {shape}. Give "
                    "Camera(origin=(y, x)), the map's pixel at which the stack starts."
                )
            return part

        offset, gain, read_noise = map(crop, ("offset", "photons_per_count", "read_noise"))
        return Camera(offset, gain, read_noise, self.saturation)
