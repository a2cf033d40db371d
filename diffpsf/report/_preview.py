"""A picture of an image before and after its restoration."""

import numpy as np
from matplotlib.figure import Figure

from .._types import Steps
from ..io._volumes import Volumes
from ._figure import new_figure

_WIDEST, _MOST_CHANNELS, _GAMMA = 1024, 4, 0.7
_PLANES_TRIED = 9


def plot_preview(raw: Volumes, restored: Volumes, spacing: Steps) -> Figure:
    """Each channel's first volume, in the xy and xz sections through its most detailed part."""
    (nz, ny, nx), count = raw.shape, min(len(raw.channels), _MOST_CHANNELS)
    rows, columns = (slice(max(n - _WIDEST, 0) // 2, (n + min(n, _WIDEST)) // 2) for n in (ny, nx))
    width, height = (
        (columns.stop - columns.start) * spacing[2],
        (rows.stop - rows.start) * spacing[1],
    )
    heights = [height, nz * abs(spacing[0] or 0)][: 1 + (nz > 1)]
    scale = min(5 / width, 7 / sum(heights))
    size = 2 * width * scale + 1.2, count * (sum(heights) * scale + 1)
    figure, axes = new_figure(
        *size, count * len(heights), 2, squeeze=False, height_ratios=heights * count
    )
    for c in range(count):
        planes = np.unique(
            np.linspace(0, nz - 1, _PLANES_TRIED + 2).round().astype(int)[1:-1]
        ).tolist()
        z = max(
            planes, key=lambda k, c=c: restored.read(0, c, (slice(k, k + 1), rows, columns)).std()
        )
        y = rows.start + int(
            restored.read(0, c, (slice(z, z + 1), rows, columns))[0].sum(1).argmax()
        )
        for side, (title, volumes) in enumerate((("raw", raw), ("restored", restored))):
            regions = (slice(z, z + 1), rows, columns), (slice(0, nz), slice(y, y + 1), columns)
            views = [np.nan_to_num(volumes.read(0, c, region).astype(float)) for region in regions]
            low, high = np.quantile(
                np.concatenate([view.ravel() for view in views]), [0.001, 0.9995]
            )
            for k, (view, extent) in enumerate(
                zip((views[0][0], views[1][:, 0]), heights, strict=False)
            ):
                panel = axes[c * len(heights) + k, side]
                shown = np.clip((view - low) / max(high - low, 1e-30), 0, 1) ** _GAMMA
                panel.imshow(shown, cmap="gray", vmin=0, vmax=1, extent=(0, width, extent, 0))
                panel.set(
                    ylabel=f"{'yz'[k]} (µm)" * (not side), xlabel="x (µm)" * (k + 1 == len(heights))
                )
                place = f"{raw.names[c] or f'Channel {raw.channels[c]}'}, {title}: plane {z}"
                panel.set_title(f"row {y}" if k else place, fontsize=10, parse_math=False)
    return figure
