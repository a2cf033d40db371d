"""Zernike modes, and conversions between the ways of numbering them."""

from .numerics._zernike import (
    ansi_to_noll,
    fringe_to_noll,
    nm_to_noll,
    noll_to_ansi,
    noll_to_fringe,
    noll_to_nm,
    zernike_basis,
    zernike_name,
)

__all__ = [
    "ansi_to_noll",
    "fringe_to_noll",
    "nm_to_noll",
    "noll_to_ansi",
    "noll_to_fringe",
    "noll_to_nm",
    "zernike_basis",
    "zernike_name",
]
