"""Polar against psf-generator on the paper's grid, with an aberrated pupil."""

import functools

import jax
from common import ABERRATION, GRID, describe, error, microscope, race
from psf_generator_peer import PsfGenerator

import diffpsf as dp


@jax.jit
@jax.value_and_grad
def value_and_grad(pupil, model):
    return (model.replace(pupil=pupil)() ** 2).sum()


def main():
    describe("torch", "psf-generator")
    pupil = dp.Pupil(ABERRATION)
    peer = PsfGenerator(microscope("x"), GRID, pupil, pupil_pixels=129)
    forward = {"psf-generator, x": peer}
    gradient = {"psf-generator, x": peer.value_and_grad}
    for state in ("x", "unpolarized"):
        model = forward[f"Polar, {state}"] = dp.Polar(microscope(state), GRID, pupil)
        gradient[f"Polar, {state}"] = functools.partial(value_and_grad, pupil, model)

    times = race(forward), race(gradient)
    print("| model, polarization | error | forward | speed-up | value and gradient | speed-up |")
    print("|---|---|---|---|---|---|")
    for name, call in forward.items():
        with jax.enable_x64(True):
            scope = microscope(name.split(", ")[1])
            reference = dp.Polar(scope, GRID, dp.Pupil(ABERRATION), oversample=2)()
        cells = (f"{1e3 * t[name]:.1f} ms | {t['psf-generator, x'] / t[name]:.0f}×" for t in times)
        print(f"| {name} | {error(call(), reference):.0e} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
