"""A finding: a problem with the stack or the stated optics that a fit has noticed."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Finding:
    """A problem with the stack or the stated optics that a user should know about.

    Attributes:
        kind: "z_step", "scale" (pixel, NA or wavelength), "sectioning", "row_offset", "processed",
            "too_dim", "too_little_range" or "too_small".
        message: The evidence and the remedy.
        value: The estimate that goes with the kind, if any: the z step, the pixel, the section's FWHM
            or the scan range needed, in µm; the row offset in pixels; or the factor by which the
            photons or the image's width must grow.
        undermines: Whether the problem makes the aberrations unreliable, so that no verdict is given.
    """

    kind: str
    message: str
    value: float | None = None
    undermines: bool = True
