"""Zernike polynomials of unit RMS, and the ways in which people number and name them."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ._arrays import ArrayT, array_namespace

MAX_NOLL = 496  # The Noll index of the last mode of radial order 30.

_FAMILIES = ("spherical", "coma", "astigmatism", "trefoil", "tetrafoil", "pentafoil", "hexafoil")
_RANKS = ("", "secondary ", "tertiary ", "quaternary ")


def noll_to_nm(noll: int) -> tuple[int, int]:
    """Return the radial order n and azimuthal order m of a Noll index. A sine mode has m < 0."""
    if noll < 1:
        raise ValueError(f"Noll index {noll} does not exist; they start at 1, the piston.")
    n = (math.isqrt(8 * noll - 7) - 1) // 2
    rank_in_order = noll - n * (n + 1) // 2 - 1
    m = rank_in_order + (rank_in_order + n) % 2
    return n, m if noll % 2 == 0 else -m


def nm_to_noll(n: int, m: int) -> int:
    if abs(m) > n or (n - m) % 2:
        raise ValueError(f"(n, m) = ({n}, {m}) is no Zernike mode; n − |m| must be 0, 2, 4, ...")
    first = n * (n + 1) // 2 + max(abs(m), 1)
    return first if noll_to_nm(first) == (n, m) else first + 1


def noll_to_ansi(noll: int) -> int:
    """Return the index in the OSA/ANSI standard's numbering, which starts at 0."""
    n, m = noll_to_nm(noll)
    return (n * (n + 2) + m) // 2


def ansi_to_noll(ansi: int) -> int:
    if ansi < 0:
        raise ValueError(f"ANSI index {ansi} does not exist; they start at 0, the piston.")
    n = (math.isqrt(8 * ansi + 1) - 1) // 2
    return nm_to_noll(n, 2 * ansi - n * (n + 2))


def noll_to_fringe(noll: int) -> int:
    """Return the Fringe (Arizona) index, which starts at 1, continued past 36 by the same rule."""
    n, m = noll_to_nm(noll)
    return ((n + abs(m)) // 2 + 1) ** 2 - 2 * abs(m) + (m < 0)


def fringe_to_noll(fringe: int) -> int:
    if fringe < 1:
        raise ValueError(f"Fringe index {fringe} does not exist; they start at 1, the piston.")
    group = math.isqrt(fringe - 1)
    from_end = (group + 1) ** 2 - fringe
    m = (from_end + 1) // 2
    return nm_to_noll(2 * group - m, -m if from_end % 2 else m)


def zernike_name(noll: int) -> str:
    """Return a mode's usual name, such as "coma x"."""
    if noll <= 4:
        return ("piston", "tilt x", "tilt y", "defocus")[noll_to_fringe(noll) - 1]
    n, m = noll_to_nm(noll)
    rank = (n - {0: 4, 1: 3}.get(abs(m), abs(m))) // 2
    if abs(m) >= len(_FAMILIES) or rank >= len(_RANKS):
        return f"order ({n}, {m})"
    direction = {0: "", 1: " x", -1: " y"}.get(m, " 0°" if m >= 0 else f" {90 / -m:g}°")
    return _RANKS[rank] + _FAMILIES[abs(m)] + direction


def zernike_basis(modes: Sequence[int], x: ArrayT, y: ArrayT) -> Float[ArrayT, "mode *points"]:
    """Evaluate the Noll `modes` at points of the unit disc, stacked along a new first axis.

    Each mode is a Jacobi polynomial in ρ² times the real or imaginary part of (x + iy)ᵐ, so no
    derivative is singular at the centre. One recurrence serves all modes, to keep compiled code short.
    """
    xp = array_namespace(x, y)  # NumPy or jax.numpy
    n, signed_m = np.array([noll_to_nm(j) for j in modes]).T
    m = np.abs(signed_m)
    degree = (n - m) // 2

    def column(values: np.ndarray) -> np.ndarray:
        return values.astype(x.dtype).reshape(-1, *[1] * x.ndim)

    powers = [xp.ones_like(x) + 0j]
    for _ in range(m.max()):
        powers.append(powers[-1] * (x + 1j * y))
    table = xp.stack(powers)
    angular = xp.concatenate([table.real, table.imag])[m + len(table) * (signed_m < 0)]

    # Each mode runs the recurrence up to its own degree, and is carried along unchanged after it.
    t = 2 * (x * x + y * y) - 1
    previous, radial = 0.0, column(np.sqrt((n + 1) * np.where(m > 0, 2, 1)))
    for k in range(1, degree.max() + 1):
        s = 2 * k + m
        if k == 1:
            slope, offset, previous_weight = (m + 2) / 2, -m / 2, 0 * m
        else:
            scale = 2 * k * (k + m) * (s - 2)
            slope, offset = (s - 1) * s * (s - 2) / scale, -(s - 1) * m**2 / scale
            previous_weight = 2 * (k - 1) * (k + m - 1) * s / scale
        active = k <= degree
        factor = column(slope * active) * t + column(np.where(active, offset, 1.0))
        previous, radial = radial, factor * radial - column(previous_weight * active) * previous
    return radial * angular
