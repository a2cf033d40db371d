"""The volumes of a file as the solver sees them."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from .._types import Image
from ..deconvolution._volume import Region, Volume
from ..io._volumes import Volumes


@dataclasses.dataclass(frozen=True, eq=False)
class MaskedImage:
    """`mask` is 0 where nothing was measured. One of a single plane holds for all planes."""

    volumes: Volumes
    mask: Volumes | np.ndarray | None

    @classmethod
    def of(cls, volumes: Volumes, mask: str | os.PathLike | Image | None) -> "MaskedImage":
        if mask is None:
            return cls(volumes, None)
        if isinstance(mask, str | os.PathLike):
            given = Volumes.of(Path(mask), None, None, None, None)
            shape = given.shape if given.full_shape[:2] == (1, 1) else given.full_shape
        else:
            given = np.array(mask, bool, ndmin=3)
            shape = given.shape
        if shape not in (volumes.shape, (1, *volumes.shape[1:])):
            raise ValueError(
                f"The mask has the shape {shape}, and the image {volumes.shape}. Give one volume or "
                "one plane of that size."
            )
        return cls(volumes, given)

    def volume(self, time: int, channel: int) -> Volume:
        def read(region: Region) -> np.ndarray:
            values = self.volumes.read(time, channel, region).astype(np.float32)
            if (mask := self.mask) is not None:
                region = region if mask.shape[0] > 1 else (slice(1), *region[1:])
                kept = mask.read(0, 0, region) if isinstance(mask, Volumes) else mask[region]
                values = np.where(kept, values, np.nan)
            return np.where(np.isfinite(values), values, np.nan)

        return Volume(self.volumes.shape, read)
