"""The benchmark's pictures."""

import math

from matplotlib.figure import Figure

COLOURS = {
    "Polar": "#1f6fb2",
    "SPCZT": "#1b9e77",
    "RichardsWolf": "#6a51a3",
    "diffpsf": "#1f6fb2",
    "psf-generator": "#e08214",
    "faser": "#8c510a",
    "pyotf": "#c0392b",
    "psfmodels": "#666666",
    "RedLionfish": "#c0392b",
}
_OURS = ("Polar", "SPCZT", "RichardsWolf", "diffpsf")


def _panels(count, **options):
    figure = Figure((3.7 * count, 3.5), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def _line(axes, name, points):
    style = "o-" if name in _OURS else "s--"
    axes.loglog(*zip(*points, strict=True), style, color=COLOURS[name], label=name, markersize=4)
    axes.grid(alpha=0.25)
    axes.legend(fontsize=8)


def error_against_time(errors, seconds, path):
    cases = list(dict.fromkeys(entry.case for entry in errors))
    figure, panels = _panels(len(cases), sharex=True, sharey=True)
    for case, axes in zip(cases, panels, strict=True):
        for program in dict.fromkeys(entry.program for entry in errors if entry.case == case):
            settings = sorted(entry for entry in errors if entry[:2] == (case, program))
            _line(axes, program, [(seconds[entry], errors[entry]) for entry in settings])
        axes.set(title=case.capitalize(), xlabel="seconds per PSF")
    panels[0].set_ylabel("relative square error")
    figure.savefig(path, dpi=100)


def growth(found, path):
    figure, panels = _panels(2)
    for measure, (axes, unit) in enumerate(zip(panels, ("seconds", "peak bytes"), strict=True)):
        for name in dict.fromkeys(name for name, _ in found):
            rows = [(math.prod(shape), both) for (of, shape), both in found.items() if of == name]
            _line(axes, name, [(voxels, both[0][measure]) for voxels, both in rows])
            gradient = [(voxels, both[1][measure]) for voxels, both in rows]
            axes.loglog(*zip(*gradient, strict=True), ":", color=COLOURS[name])
        axes.set(xlabel="voxels", ylabel=unit)
    figure.suptitle("Forward, and with the gradient (dotted)")
    figure.savefig(path, dpi=100)


def convergence(curves, path):
    figure, (axes,) = _panels(1)
    for name, points in curves.items():
        _line(axes, name, points)
    axes.set(title="Richardson-Lucy", xlabel="seconds", ylabel="deviance per voxel")
    figure.savefig(path, dpi=100)
