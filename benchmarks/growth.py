"""How time and memory grow with the grid, up to 256×512×512."""

import math

import jax
import plots
from common import (
    ABERRATION,
    GRID,
    Target,
    duration,
    in_new_process,
    microscope,
    race,
    table,
    with_peak_memory,
)

import diffpsf as dp

SHAPES = [(32, 64, 64), (64, 128, 128), (128, 256, 256), (256, 512, 512)]
METHODS = ("Polar", "SPCZT", "RichardsWolf")


def measure(name, shape, with_gradient):
    """Seconds and peak bytes, once compiled. The gradient is by every parameter."""
    method = getattr(dp, name)
    pupil = dp.Pupil({11: ABERRATION[11]} if method.needs_symmetry else ABERRATION)
    model = method(microscope("unpolarized"), dp.Grid(shape, GRID.spacing), pupil)
    function = jax.value_and_grad(lambda m: (m() ** 2).sum()) if with_gradient else lambda m: m()
    compiled = jax.jit(function).lower(model).compile()
    seconds, memory = with_peak_memory(lambda: compiled(model))
    return seconds if seconds > 2 else race({name: lambda: compiled(model)}, 3)[name], memory


def run(folder):
    found = {
        (name, shape): [in_new_process(measure, name, shape, flag) for flag in (False, True)]
        for name in METHODS
        for shape in SHAPES
    }

    def row(name, shape):
        cells = (
            f"{duration(seconds)}, {size / 1e6:.0f} MB" for seconds, size in found[name, shape]
        )
        return "×".join(map(str, shape)), f"{4e-6 * math.prod(shape):.3g} MB", f"`{name}`", *cells

    rows = [row(*key) for key in found]
    table(("grid", "output", "method", "forward", "value and gradient"), rows)
    plots.growth(found, folder / "growth.png")

    shape = SHAPES[-1]
    (_, forward), (_, gradient) = found["Polar", shape]
    ratio, name = forward / (4 * math.prod(shape)), "`Polar` on " + "×".join(map(str, shape))
    return [
        Target(
            f"{name}: memory within 3× the output", f"{ratio:.1f}×, output included", ratio <= 3
        ),
        Target(f"{name}: gradient within 4 GB", f"{gradient / 1e9:.1f} GB", gradient <= 4e9),
    ]
