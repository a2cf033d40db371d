"""Who computes which PSF, and at which settings."""

import functools
from typing import NamedTuple

import baselines
import jax
import peers
from common import ABERRATION, GRID, installed, microscope

import diffpsf as dp

POLARIZED, UNPOLARIZED, SYMMETRIC = "aberrated, x-polarized", "aberrated, unpolarized", "symmetric"


class Entry(NamedTuple):
    case: str
    program: str
    setting: float | tuple


def _psfmodels(scope, grid, pupil, refine):
    return lambda: baselines.psfmodels(scope, grid, refine=refine)


# Each peer's set-up, and what its setting means. That of a method is `oversample`.
PEERS = {
    "psf-generator": (peers.PsfGenerator, "{} px pupil"),
    "faser": (peers.faser, "{0[0]}×{0[1]} nodes"),
    "pyotf": (peers.pyotf, "{} px window"),
    "psfmodels": (_psfmodels, "{}× as fine"),
}
# The first setting of each is the one in the table. All are in the plot.
_SETTINGS = {
    POLARIZED: {
        "Polar": (1, 0.65, 0.75, 0.85),
        "SPCZT": (1, 0.6, 0.75, 1.5),
        "psf-generator": (129, 65, 257, 513),
        "faser": ((31, 101), (31, 141), (101, 141)),
    },
    UNPOLARIZED: {
        "Polar": (1, 0.65, 0.75, 0.85),
        "SPCZT": (1, 0.6, 0.75, 1.5),
        "psf-generator": (129, 65, 257),
        "pyotf": (128, 256, 512),
    },
    SYMMETRIC: {"RichardsWolf": (1, 0.65, 0.75, 0.85), "psfmodels": (1, 3, 7)},
}


def entries(first_only=False):
    """Those of diffpsf, and of the peers that are installed."""
    return [
        Entry(case, program, setting)
        for case, programs in _SETTINGS.items()
        for program, settings in programs.items()
        if program not in PEERS or installed(program)
        for setting in settings[: 1 if first_only else None]
    ]


def label(entry):
    if entry.program in PEERS:
        return f"{entry.program}, {PEERS[entry.program][1].format(entry.setting)}"
    return f"`{entry.program}`" + (f", oversample {entry.setting}" if entry.setting != 1 else "")


def optics(case):
    scope = microscope("x" if case == POLARIZED else "unpolarized")
    return scope, GRID, dp.Pupil({} if case == SYMMETRIC else ABERRATION)


def build(entry):
    """A function without arguments that gives the PSF."""
    if entry.program in PEERS:
        return PEERS[entry.program][0](*optics(entry.case), entry.setting)
    return getattr(dp, entry.program)(*optics(entry.case), oversample=entry.setting)


@jax.jit
@jax.value_and_grad
def value_and_grad(pupil, model):
    return (model.replace(pupil=pupil)() ** 2).sum()


@jax.jit
@jax.value_and_grad
def by_every_leaf(model):
    return (model() ** 2).sum()


def gradient(built):
    """The same for a loss and its gradient by the Zernike coefficients, or None if there is none."""
    if isinstance(built, dp.Method) and built.pupil.modes:
        return functools.partial(value_and_grad, built.pupil, built)
    return getattr(built, "value_and_grad", None)
