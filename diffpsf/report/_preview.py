"""A plot of an image before and after its deconvolution."""

import numpy as np
from matplotlib.figure import Figure

from .._types import PartialSpacing
from ..io._volumes import Volumes
from ._figure import new_figure

_MAX_SIDE = 1024  # pixels
_MAX_CHANNELS = 4
_DISPLAY_GAMMA = 0.7
_CANDIDATE_PLANES = 9  # the plane with the most contrast among this many is shown


def plot_preview(raw: Volumes, restored: Volumes, spacing: PartialSpacing) -> Figure:
    """Plot xy and xz sections through the most detailed part of each channel's first volume."""
    (nz, ny, nx), channels = raw.shape, min(len(raw.channels), _MAX_CHANNELS)
    ys, xs = (slice(max(n - _MAX_SIDE, 0) // 2, (n + min(n, _MAX_SIDE)) // 2) for n in (ny, nx))
    dz, dy, dx = (abs(step or 0) for step in spacing)
    width, heights = (xs.stop - xs.start) * dx, [(ys.stop - ys.start) * dy, nz * dz][: 1 + (nz > 1)]
    scale = min(5 / width, 7 / sum(heights))  # inches per µm
    size = 2 * width * scale + 1.2, channels * (sum(heights) * scale + 1)
    figure, axes = new_figure(*size, channels * len(heights), 2, height_ratios=heights * channels)
    candidates = np.unique(np.linspace(0, nz - 1, _CANDIDATE_PLANES + 2).round().astype(int)[1:-1])
    for c in range(channels):
        planes = {z: restored.read(0, c, (slice(z, z + 1), ys, xs))[0] for z in candidates.tolist()}
        z, plane = max(planes.items(), key=lambda item: item[1].std())
        y = ys.start + int(plane.sum(1).argmax())
        regions = (slice(z, z + 1), ys, xs), (slice(0, nz), slice(y, y + 1), xs)
        for column, (title, volumes) in enumerate((("raw", raw), ("restored", restored))):
            xy, xz = (np.nan_to_num(volumes.read(0, c, region).astype(float)) for region in regions)
            low, high = np.quantile(np.append(xy, xz), [0.001, 0.9995])
            for k, (view, height) in enumerate(zip((xy[0], xz[:, 0]), heights, strict=False)):
                ax = axes[c * len(heights) + k][column]
                shown = np.clip((view - low) / max(high - low, 1e-30), 0, 1) ** _DISPLAY_GAMMA
                ax.imshow(shown, cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
                ax.set_ylabel(f"{'yz'[k]} (µm)" if column == 0 else "")
                ax.set_xlabel("x (µm)" if k + 1 == len(heights) else "")
                heading = f"{raw.names[c] or f'Channel {raw.channels[c]}'}, {title}: plane {z}"
                ax.set_title(f"row {y}" if k else heading, fontsize=10, parse_math=False)
    return figure
