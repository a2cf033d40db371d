"""Plots of PSFs, and of the comparison between the methods that compute them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from .._types import Image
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
    figure, (axes,) = new_figure(3.3 * len(sections) + 0.7, 3.4, 1, len(sections))
    norm, meshes = PowerNorm(gamma, 0, psf.max()), []
    for ax, (image, rows, columns, vertical, horizontal, title) in zip(axes, sections, strict=True):
        meshes.append(draw_section(ax, image, rows, columns, "magma", norm))
        ax.set(xlabel=f"{horizontal} (µm)", ylabel=f"{vertical} (µm)", title=title, aspect="equal")
    figure.colorbar(meshes[-1], ax=axes, label="fraction of the photons per pixel", shrink=0.8)
    return figure


def plot_comparison(scores: Sequence[Score], grid: Grid) -> Figure:
    """Plot the scores of `metrics.compare`: error against time, error per plane, and missing cone."""
    figure, ((speed, planes, cone),) = new_figure(13, 4, 1, 3)
    ran = [(score, score.plane_errors) for score in scores if score.plane_errors is not None]
    for (score, plane_errors), marker in zip(ran, "osD^vP*", strict=False):
        speed.plot(1e3 * score.seconds, score.error, marker, markersize=8, label=score.method)
        planes.plot(grid.z, plane_errors, marker="." if len(grid.z) < 10 else "")
    speed.set(xscale="log", yscale="log", xlabel="time (ms)", ylabel="relative square error")
    speed.set_title("Lower left is better")
    planes.set(yscale="log", xlabel="z (µm)", ylabel="relative square error", title="Per plane")
    cone.barh(
        [score.method for score, _ in ran], [score.missing_cone for score, _ in ran], color=BLUE
    )
    cone.set(xscale="log", xlabel="spread of the central planes' sums", title="Missing cone")
    cone.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(ran), frameon=False)
    return figure
