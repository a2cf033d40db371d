"""What a fit has noticed about its input."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Finding:
    """Something about the stack or the stated optics that a user should know.

    Attributes:
        kind: "z_step", "scale" (pixel, NA or wavelength), "sectioning", "row_offset", "processed",
            "too_dim", "too_little_range" or "too_small".
        message: The evidence, and the cure.
        value: What fits, if there is such a number: the z step or the pixel in µm, the section's
            FWHM in µm, the offset in pixels, or the factor on the light or the size that is needed.
        undermines: Whether the aberrations cannot be relied on, so that no verdict is given.
    """

    kind: str
    message: str
    value: float | None = None
    undermines: bool = True
