"""Masks for `Pupil(masks=...)`."""

from .optics._masks import Annulus, GaussianFill, Mask, TopHat, Vortex

__all__ = ["Annulus", "GaussianFill", "Mask", "TopHat", "Vortex"]
