"""Plots of PSFs, of the comparison between methods, and of deconvolved images."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from .._types import Image, PartialSpacing
from ..io._volumes import VolumeSeries
from ..metrics._comparison import Score
from ..optics._grid import Grid
from ._figure import BLUE, draw_section, new_figure


def plot_psf(psf: Image, grid: Grid, gamma: float = 0.4) -> Figure:
    """Plot three sections through the brightest voxel. A `gamma` below 1 brightens the faint rings."""
    psf = np.asarray(psf)
    z, y, x = np.unravel_index(psf.argmax(), psf.shape)
    sections = [
        (psf[z], grid.y, grid.x, "y", "x", f"z = {grid.z[z]:.2f} µm"),
        (psf[:, y], grid.z, grid.x, "z", "x", f"y = {grid.y[y]:.2f} µm"),
        (psf[:, :, x], grid.z, grid.y, "z", "y", f"x = {grid.x[x]:.2f} µm"),
    ][: 3 if len(psf) > 1 else 1]
    figure, (axes,) = new_figure(3.3 * len(sections) + 0.7, 3.4, rows=1, columns=len(sections))
    norm, meshes = PowerNorm(gamma, 0, psf.max()), []
    for ax, (image, rows, columns, vertical, horizontal, title) in zip(axes, sections, strict=True):
        meshes.append(draw_section(ax, image, rows, columns, "magma", norm))
        ax.set(xlabel=f"{horizontal} (µm)", ylabel=f"{vertical} (µm)", title=title, aspect="equal")
    figure.colorbar(meshes[-1], ax=axes, label="fraction of the photons per pixel", shrink=0.8)
    return figure


def plot_comparison(scores: Sequence[Score], grid: Grid) -> Figure:
    """Plot the scores of `metrics.compare`: error against time, error per plane, and missing cone."""
    figure, ((speed, planes, cone),) = new_figure(width=13, height=4, rows=1, columns=3)
    # A method that rejected the problem has no `plane_errors`, and is left out.
    ran = [(score, score.plane_errors) for score in scores if score.plane_errors is not None]
    for (score, plane_errors), marker in zip(ran, "osD^vP*", strict=False):
        speed.plot(1e3 * score.seconds, score.error, marker, markersize=8, label=score.method)
        planes.plot(grid.z, plane_errors, marker="." if len(grid.z) < 10 else "")
    speed.set(xscale="log", yscale="log", xlabel="time (ms)", ylabel="relative square error")
    speed.set_title("Lower left is better")
    planes.set(yscale="log", xlabel="z (µm)", ylabel="relative square error", title="Per plane")
    # The planes of an exact PSF have equal sums. `missing_cone` is the relative spread of those sums.
    methods = [score.method for score, _ in ran]
    cone.barh(methods, [score.missing_cone for score, _ in ran], color=BLUE)
    cone.set(xscale="log", xlabel="spread of the central planes' sums", title="Missing cone")
    cone.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(ran), frameon=False)
    return figure


_MAX_SIDE = 1024  # a preview shows at most this many central pixels along y and x
_MAX_CHANNELS = 4
_DISPLAY_GAMMA = 0.7
_CANDIDATE_PLANES = 9  # the plane with the most contrast among this many is shown


def plot_preview(raw: VolumeSeries, restored: VolumeSeries, spacing: PartialSpacing) -> Figure:
    """Plot xy and xz sections through the most detailed part of each channel's first volume. Both
    series are read from files on demand. `spacing` is in µm, with None for an unknown step."""
    (nz, ny, nx), channels = raw.shape, min(len(raw.channels), _MAX_CHANNELS)
    ys, xs = (slice(max(n - _MAX_SIDE, 0) // 2, (n + min(n, _MAX_SIDE)) // 2) for n in (ny, nx))
    dz, dy, dx = (abs(step or 0) for step in spacing)
    width, heights = (xs.stop - xs.start) * dx, [(ys.stop - ys.start) * dy, nz * dz][: 1 + (nz > 1)]
    scale = min(5 / width, 7 / sum(heights))  # inches per µm
    size = 2 * width * scale + 1.2, channels * (sum(heights) * scale + 1)
    figure, axes = new_figure(*size, channels * len(heights), 2, height_ratios=heights * channels)
    candidates = np.unique(np.linspace(0, nz - 1, _CANDIDATE_PLANES + 2).round().astype(int)[1:-1])
    for c in range(channels):  # `read` takes a time point, a channel and (z, y, x) slices.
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
