"""Plots of a bead fit: the data beside the model, the pupil, the beads and the loss."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Real
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from .._types import Image
from ..fitting._aperture import illuminated_share, illuminated_zernike
from ..fitting._pupil_draws import RINGS, SPOKES, draw_pupils
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..fitting.beads._predict import predict_stack
from ..fitting.detect._scans import voxels_of
from ..fitting.detect._windows import overlap_slices
from ..io._stack import Stack
from ..numerics._arrays import to_host
from ..numerics._zernike import zernike_name
from ._figure import BLUE, GREEN, GREY, ORANGE, RED, add_colorbar, draw_section, new_figure

BeadStacks = Image | Stack | Sequence[Image | Stack]
"""The data that were given to `fit`: an array of counts, a `Stack`, or a list of either."""


def _stack_counts(
    result: FitResult | BeadWidths, data: BeadStacks, stack: int
) -> Real[np.ndarray, "z y x"]:
    counts = voxels_of(data[stack] if isinstance(data, list | tuple) else data)
    if counts.shape != result.stacks[stack].shape:
        raise ValueError(
            f"The data have shape {counts.shape}, but the fitted stack had "
            f"{result.stacks[stack].shape}. Give the same data as to `fit`."
        )
    return counts


def plot_fit(result: FitResult, data: BeadStacks, bead: int | None = None) -> Figure:
    """Plot the data, the model and the residual of one bead, by default that with the median misfit."""
    # A bead's misfit is its RMS residual beyond the noise, divided by its RMS signal.
    by_misfit = np.argsort([fitted.misfit for fitted in result.beads])
    shown = result.beads[by_misfit[(len(by_misfit) - 1) // 2] if bead is None else bead]
    stack = result.stacks[shown.stack]
    scope = to_host(result.microscope) or result.microscope  # NumPy leaves, unless any is traced
    # The bead was fitted in a box of voxels that starts at `corner`. Only its middle shows detail.
    half = np.array(result.imager.window) // 2  # `imager` renders boxes of this (y, x) `window`.
    radius = 4.5 * float(scope.wavelength / scope.na) / np.array(stack.pixel)
    radius = np.minimum(radius, half).astype(int)
    corner = shown.corner[0], *(shown.corner[1:] + half - radius)
    n_planes = len(shown.planes)  # The bead has a row of parameters for each fitted plane.
    box, _in_window = overlap_slices(corner, (n_planes, *(2 * radius + 1)), stack.shape)
    assert stack.camera.offset is not None and stack.camera.photons_per_count is not None
    # `floor` is the bead's background in camera counts, including the camera's dark offset.
    floor = float(np.mean(stack.camera.offset + shown.background / stack.camera.photons_per_count))
    observed = _stack_counts(result, data, shown.stack)[box] - floor
    model = predict_stack(result, shown.stack, box) - floor

    z = stack.z[box[0]] - shown.position[0]
    y = np.arange(box[1].start, box[1].stop) * stack.pixel[0] - shown.position[1]
    x = np.arange(box[2].start, box[2].stop) * stack.pixel[1] - shown.position[2]
    focus, row, column = np.unravel_index(model.argmax(), model.shape)
    defocus = 1.2 / float(scope.cutoff[0])  # `cutoff[0]` is the highest axial frequency.
    planes = [int(np.abs(z - z[focus] - step).argmin()) for step in (-defocus, 0, defocus)]
    cuts = [(np.s_[k], y, x, f"xy at z = {z[k]:+.2f} µm") for k in planes]
    cuts += [(np.s_[:, row], z, x, "xz"), (np.s_[:, :, column], z, y, "yz")]

    # The width, the height and the margins (left, right, bottom, top) of a figure are in inches.
    figure, axes = new_figure(11, 6.2, rows=3, columns=5, margins=(0.7, 0.8, 0.5, 0.35))
    figure.subplots_adjust(wspace=0.3, hspace=0.06)
    for top, middle, bottom, (cut, rows, columns, title) in zip(*axes, cuts, strict=True):
        peak = max(float(model[cut].max()), 1e-9)
        norm = PowerNorm(0.5, 0, peak, clip=True)
        draw_section(top, observed[cut], rows, columns, "magma", norm)
        draw_section(middle, model[cut], rows, columns, "magma", norm)
        residual = 100 * (observed - model)[cut] / peak
        mesh = draw_section(bottom, residual, rows, columns, "RdBu_r", CenteredNorm(0, 25))
        for ax in (top, middle, bottom):
            ax.set_box_aspect(1)
            ax.locator_params(nbins=3)
        top.set_xticks([])
        middle.set_xticks([])
        top.set_title(title, fontsize=11, y=1)
        bottom.set_xlabel("y (µm)" if title == "yz" else "x (µm)")
        if title == "yz":
            add_colorbar(figure, mesh, bottom, "% of the panel's peak")
    for row_axes, label in zip(axes, ("data", "model", "data − model"), strict=True):
        row_axes[0].set_ylabel(label, fontsize=12)
        for i in (1, 2, 4):
            row_axes[i].set_yticks([])
    return figure


def _passes_light(
    result: FitResult, x: Float[np.ndarray, "y x"], y: Float[np.ndarray, "y x"]
) -> Bool[np.ndarray, "y x"]:
    """Return which points of the pupil count towards the effective NA."""
    draws = draw_pupils(
        result
    )  # Row 0 is the fitted pupil, on rings of equal area out to the `rim`.
    share = illuminated_share(draws)[0].reshape(RINGS, SPOKES)
    area = (x**2 + y**2) * float(draws.microscope.na / draws.microscope.rim) ** 2
    ring = np.clip(area * RINGS - 0.5, 0, RINGS - 1)
    spoke = np.arctan2(y, x) / (2 * np.pi) * SPOKES - 0.5
    is_lit = ndimage.map_coordinates(share, [ring, spoke], order=1, mode="grid-wrap") > 0.5
    return is_lit & (area <= 1) & (np.hypot(x, y) <= 1)


def plot_pupil(result: FitResult) -> Figure:
    """Plot the fitted amplitude over the pupil, and the wavefront wherever light passes."""
    pupil = to_host(result.pupil) or result.pupil  # A pupil of NumPy arrays needs no compiling.
    x, y = np.meshgrid(*[np.linspace(-1, 1, 151)] * 2)
    outside, factor = np.hypot(x, y) > 1, pupil.apodization(x, y)
    wavefront, wavelength = np.asarray(pupil.wavefront(x, y)), float(result.microscope.wavelength)
    cmap, norm, is_lit = "RdBu_r", CenteredNorm(), _passes_light(result, x, y)
    wavefront_title = "Wavefront error"
    if pupil.pixelwise is not None:
        # This pupil has a free complex image, part of `factor`, whose phase is known only modulo 2π.
        turns = np.angle(factor * np.exp(2j * np.pi * wavefront / wavelength)) / (2 * np.pi)
        wavefront, cmap, norm = turns * wavelength, "twilight", None
    elif is_lit.any():
        # Over part of the pupil, the modes include piston, tilt and defocus, which only move the PSF.
        shifts = np.stack([np.ones_like(x), x, y, x**2 + y**2], axis=-1)
        wavefront = wavefront - shifts @ np.linalg.lstsq(shifts[is_lit], wavefront[is_lit], None)[0]
        wavefront_title += f": {1e3 * wavefront[is_lit].std():.0f} nm RMS"

    figure, ((left, right),) = new_figure(9.5, 3.9, columns=2, margins=(0.6, 1.1, 0.55, 0.35))
    figure.subplots_adjust(wspace=0.6)
    extent, ticks = (-1, 1, 1, -1), [-1, 0, 1]
    left.imshow(np.where(outside, np.nan, 0.6), "gray", vmin=0, vmax=1, extent=extent)
    image = left.imshow(np.where(is_lit, 1e3 * wavefront, np.nan), cmap, norm, extent=extent)
    add_colorbar(figure, image, left, "nm")
    # Smooth modes overshoot zero beyond a sharp edge, where no light passes either.
    is_overshoot = (np.real(factor) < 0) & ~is_lit
    amplitude = np.where(outside, np.nan, np.abs(factor) * ~is_overshoot)
    image = right.imshow(amplitude, "viridis", vmin=0, extent=extent)
    add_colorbar(figure, image, right, "relative to an ideal objective")
    for ax, title in ((left, wavefront_title), (right, "Amplitude")):
        ax.set(title=title, xlabel="pupil x", ylabel="pupil y", xticks=ticks, yticks=ticks)
    return figure


def plot_zernike(result: FitResult, truth: Mapping[int, float] | None = None) -> Figure:
    """Plot the Zernike coefficients over the aperture that passes light, with two standard errors,
    beside the `truth` if it is known."""
    coefficients, errors = illuminated_zernike(result)
    modes, values = list(coefficients), 1e3 * np.array(list(coefficients.values()))
    figure, ((ax,),) = new_figure(11, 4.2, margins=(0.9, 0.1, 1.65, 0.1))
    x = np.arange(len(modes))
    ax.bar(x, values, color=BLUE, label="fitted")
    ax.errorbar(x, values, [2e3 * errors[j] for j in modes], fmt="none", color="black", capsize=2)
    if truth is not None:
        true_values = [1e3 * truth.get(j, 0) for j in modes]
        ax.plot(x, true_values, "D", color=ORANGE, markersize=4, label="true")
        ax.legend(frameon=False)
    ax.axhline(0, color=GREY, linewidth=0.8)
    labels = [f"{zernike_name(j)}  Z{j}" for j in modes]
    ax.set_xticks(x, labels, rotation=55, ha="right", rotation_mode="anchor", fontsize=8)
    aperture = f" within NA {result.effective_na:.2f}" if result._aperture.is_reduced else ""
    ax.set(ylabel=f"nm RMS{aperture}", xlim=(-1, len(modes)))
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def plot_beads(result: FitResult | BeadWidths, data: BeadStacks, stack: int = 0) -> Figure:
    """Plot a stack's maximum projection, and mark the fitted beads and the rejected spots."""
    image, pixel = _stack_counts(result, data, stack).max(axis=0), result.stacks[stack].pixel
    ny, nx = image.shape
    height, width = ny * pixel[0], nx * pixel[1]
    inches = float(np.clip(6.0 * height / width, 0.8, 5.2))
    figure, ((ax,),) = new_figure(7, inches + 1.1, margins=(0.7, 0.3, 0.55, 0.55))
    extent = (-pixel[1] / 2, (nx - 0.5) * pixel[1], (ny - 0.5) * pixel[0], -pixel[0] / 2)
    norm = PowerNorm(0.5, float(np.median(image)), float(image.max()), clip=True)
    ax.imshow(image, cmap="gray", norm=norm, extent=extent)
    used = [(bead.position, str(i)) for i, bead in enumerate(result.beads) if bead.stack == stack]
    left_out = [spot for spot in result.rejected if spot.stack == stack]
    rejected = [(spot.position, spot.reason.partition(":")[0]) for spot in left_out]
    groups = (used, "o", GREEN, "used"), (rejected, "s", RED, "rejected")
    for spots, marker, colour, word in groups:
        _, y, x = np.reshape([position for position, _ in spots], (-1, 3)).T
        label = f"{len(spots)} {word}"
        style = {"color": colour, "fillstyle": "none", "markersize": 14, "clip_on": False}
        ax.plot(x, y, marker, label=label, scalex=False, scaley=False, **style)
        for (_, y, x), text in spots[:60]:
            # A label points towards the middle, and its outline keeps it legible beside a narrow image.
            is_left, is_top = x < width / 2, y < height / 2
            ax.annotate(
                text,
                (x, y),
                (8 if is_left else -8, -6 if is_top else 6),
                textcoords="offset points",
                ha="left" if is_left else "right",
                va="top" if is_top else "bottom",
                color="white",
                fontsize=8,
                path_effects=[withStroke(linewidth=2, foreground="black")],
                annotation_clip=False,
            )
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    figure.legend(loc="upper center", ncols=2, frameon=False)
    return figure


def plot_convergence(result: FitResult) -> Figure:
    """Plot the loss after each step. It jumps where the noise estimate or the set of beads changed."""
    figure, ((ax,),) = new_figure(7, 2.8, margins=(0.9, 0.1, 0.5, 0.2))
    deviance = 2 * result.history  # The loss is half the Poisson deviance per voxel.
    ax.plot(np.arange(len(deviance)) + 1, deviance, ".-", color=BLUE)
    ax.axhline(1, color=GREY, linestyle="--", label="noise alone")
    ax.set(xlabel="step", ylabel="deviance per voxel")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    return figure
