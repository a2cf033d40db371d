"""Pictures of a fit."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._types import Foreign, Stacks
from ..fitting._result import FitResult
from ..fitting.beads._predict import predict_stack
from ..fitting.detect._windows import overlap
from ..numerics._arrays import on_host
from ..numerics._zernike import zernike_name
from ._figure import BLUE, GREEN, GREY, ORANGE, RED, add_scale, draw_section, new_figure


def _counts(result: FitResult, data: Stacks, stack: int) -> np.ndarray:
    """One stack of what was given to `fit`."""
    data = data[stack] if isinstance(data, list | tuple) else data
    counts = np.asarray(data.data if hasattr(data, "spacing") else data)
    if counts.shape != result.stacks[stack].shape:
        raise ValueError(
            f"The data have shape {counts.shape}, but the fitted stack had "
            f"{result.stacks[stack].shape}. Give the same data as to fit."
        )
    return counts


def plot_fit(result: FitResult, data: Stacks, bead: int | None = None) -> Figure:
    """Data, model and residual of one bead, by default the one whose misfit is the median."""
    by_misfit = np.argsort([one.misfit for one in result.beads])
    one = result.beads[by_misfit[(len(by_misfit) - 1) // 2] if bead is None else bead]
    stack, scope = result.stacks[one.stack], on_host(result.microscope) or result.microscope
    # The middle of the window, where the detail is.
    reach = np.minimum(
        4.5 * float(scope.wavelength / scope.na) / np.array(stack.pixel),
        np.array(result.imager.window) // 2,
    ).astype(int)
    middle = np.array(one.corner[1:]) + np.array(result.imager.window) // 2
    box = overlap(
        (one.corner[0], *(middle - reach)), (len(one.planes), *(2 * reach + 1)), stack.shape
    )[0]
    model = predict_stack(result, one.stack, box)
    floor = float(np.mean(stack.camera.offset + one.background / stack.camera.photons_per_count))
    seen, model = _counts(result, data, one.stack)[box] - floor, model - floor

    z = stack.z[box[0]] - one.position[0]
    y, x = (
        np.arange(s.start, s.stop) * p - at
        for s, p, at in zip(box[1:], stack.pixel, one.position[1:], strict=True)
    )
    focus, row, column = np.unravel_index(model.argmax(), model.shape)
    away = 1.2 / float(scope.cutoff[0])
    planes = [int(np.abs(z - z[focus] - step).argmin()) for step in (-away, 0, away)]
    cuts = [(np.s_[k], y, x, f"xy at z = {z[k]:+.2f} µm") for k in planes]
    cuts += [(np.s_[:, row], z, x, "xz"), (np.s_[:, :, column], z, y, "yz")]

    figure, axes = new_figure(11, 6.2, 3, 5, (0.7, 0.8, 0.5, 0.35))
    figure.subplots_adjust(wspace=0.3, hspace=0.06)
    for column_axes, (cut, rows, columns, title) in zip(axes.T, cuts, strict=True):
        top = max(float(model[cut].max()), 1e-9)
        light = {"cmap": "magma", "norm": PowerNorm(0.5, 0, top, clip=True)}
        for ax, image in zip(column_axes, (seen, model), strict=False):
            draw_section(ax, image[cut], rows, columns, **light)
        residual = 100 * (seen - model)[cut] / top
        mesh = draw_section(
            column_axes[2], residual, rows, columns, cmap="RdBu_r", norm=CenteredNorm(0, 25)
        )
        for ax in column_axes:
            ax.set_box_aspect(1)
            ax.locator_params(nbins=3)
        for ax in column_axes[:2]:
            ax.set_xticks([])
        column_axes[0].set_title(title, fontsize=11, y=1)
        column_axes[2].set_xlabel("y (µm)" if title == "yz" else "x (µm)")
        if title == "yz":
            add_scale(figure, mesh, column_axes[2], "% of the panel's peak")
    for ax in axes[:, [1, 2, 4]].flat:
        ax.set_yticks([])
    for ax, label in zip(axes[:, 0], ("data", "model", "data − model"), strict=True):
        ax.set_ylabel(label, fontsize=12)
    return figure


def plot_pupil(result: FitResult) -> Figure:
    """The fitted wavefront and amplitude across the pupil."""
    pupil = on_host(result.pupil) or result.pupil
    axis = np.linspace(-1, 1, 151)
    x, y = np.meshgrid(axis, axis)
    outside, factor = np.hypot(x, y) > 1, pupil.apodization(x, y)
    wavefront, wavelength = pupil.wavefront(x, y), float(result.microscope.wavelength)
    style: dict[str, Foreign] = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    if pupil.pixelwise is not None:
        turns = np.angle(factor * np.exp(2j * np.pi * wavefront / wavelength)) / (2 * np.pi)
        wavefront, style = turns * wavelength, {"cmap": "twilight"}

    figure, axes = new_figure(9.5, 3.9, 1, 2, (0.6, 1.1, 0.55, 0.35))
    figure.subplots_adjust(wspace=0.6)
    panels = (
        (1e3 * wavefront, "Wavefront error", "nm", style),
        (
            np.abs(factor),
            "Amplitude",
            "relative to an ideal objective",
            {"cmap": "viridis", "vmin": 0},
        ),
    )
    for ax, (values, title, unit, options) in zip(axes, panels, strict=True):
        image = ax.imshow(np.where(outside, np.nan, values), extent=(-1, 1, 1, -1), **options)
        ax.set(
            title=title, xlabel="pupil x", ylabel="pupil y", xticks=[-1, 0, 1], yticks=[-1, 0, 1]
        )
        add_scale(figure, image, ax, unit)
    return figure


def plot_zernike(result: FitResult, truth: Mapping[int, float] | None = None) -> Figure:
    """The coefficients with two standard errors, beside the `truth` if it is known."""
    modes, errors = list(result.zernike), result.zernike_error
    figure, ax = new_figure(11, 4.2, margins=(0.9, 0.1, 1.65, 0.1))
    place, values = np.arange(len(modes)), 1e3 * np.array(list(result.zernike.values()))
    ax.bar(place, values, color=BLUE, label="fitted")
    ax.errorbar(
        place, values, [2e3 * errors[j] for j in modes], fmt="none", color="black", capsize=2
    )
    if truth is not None:
        ax.plot(
            place,
            [1e3 * truth.get(j, 0) for j in modes],
            "D",
            color=ORANGE,
            markersize=4,
            label="true",
        )
        ax.legend(frameon=False)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xticks(
        place,
        [f"{zernike_name(j)}  Z{j}" for j in modes],
        rotation=55,
        ha="right",
        rotation_mode="anchor",
        fontsize=8,
    )
    ax.set(ylabel="nm RMS", xlim=(-1, len(modes)))
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def plot_beads(result: FitResult, data: Stacks, stack: int = 0) -> Figure:
    """The stack's maximum projection, with the beads that were used and those that were not."""
    image, pixel = _counts(result, data, stack).max(axis=0), result.stacks[stack].pixel
    figure, ax = new_figure(7, 6.2, margins=(0.7, 0.2, 0.55, 0.45))
    ny, nx = image.shape
    extent = (-pixel[1] / 2, (nx - 0.5) * pixel[1], (ny - 0.5) * pixel[0], -pixel[0] / 2)
    norm = PowerNorm(0.5, float(np.median(image)), float(image.max()), clip=True)
    ax.imshow(image, cmap="gray", norm=norm, extent=extent)
    used = [(bead.position, str(i)) for i, bead in enumerate(result.beads) if bead.stack == stack]
    left = [(s.position, s.reason.partition(":")[0]) for s in result.rejected if s.stack == stack]
    for spots, marker, colour, label in ((used, "o", GREEN, "used"), (left, "s", RED, "rejected")):
        _, y, x = np.reshape([position for position, _ in spots], (-1, 3)).T
        ax.plot(
            x,
            y,
            marker,
            color=colour,
            fillstyle="none",
            markersize=14,
            label=f"{len(spots)} {label}",
        )
        for position, text in spots[:60]:
            ax.annotate(
                text, position[:0:-1], (8, 6), textcoords="offset points", color="white", fontsize=8
            )
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    figure.legend(loc="upper center", ncols=2, frameon=False)
    return figure


def plot_convergence(result: FitResult) -> Figure:
    """The loss after each step. It jumps where the noise estimate or the beads were revised."""
    figure, ax = new_figure(7, 2.8, margins=(0.9, 0.1, 0.5, 0.2))
    ax.plot(np.arange(len(result.history)) + 1, 2 * result.history, ".-", color=BLUE)
    ax.axhline(1, color=GREY, linestyle="--", label="noise alone")
    ax.set(xlabel="step", ylabel="deviance per voxel")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    return figure
