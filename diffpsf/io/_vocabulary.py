"""Interpreting the free text in file headers: names of axes, media, modalities and objectives."""

import datetime
import re
from collections.abc import Callable

from ._units import in_microns

_AXIS_NAMES = {
    "Z": ("z", "depth", "slice", "slices", "plane", "planes", "focus", "zslice", "zstack", "zpos"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "column", "columns", "col", "width"),
    "T": ("t", "time", "times", "timepoint", "tp", "frame", "frames"),
    "C": ("c", "ch", "chan", "channel", "channels", "color", "colour", "cam", "camera"),
    "W": ("w", "wave", "wavelength", "wl", "lambda", "λ", "spectral", "spectrum", "e"),
    "M": ("m", "p", "pos", "position", "tile", "scene", "series", "site", "stage", "fov", "xy"),
    "Q": ("", "q", "i", "?", "dim", "axis", "unknown"),
}
"""The names for each axis letter. W is a wavelength, M a stage position and Q an unnamed axis."""
_MEDIUM_INDICES = {"sil": 1.406, "gly": 1.47, "oil": 1.518, "water": 1.333, "air": 1.0, "dry": 1.0}
"""Refractive indices by the start of a medium's name. "Silicone oil" must match "sil" before "oil"."""
_MODALITY_PATTERNS = {
    "brightfield": r"bright_? ?field|transmi|phase_? ?contrast|^phase$|dicontrast|^dic$|darkfield",
    "two-photon": r"multi.?photon|two.?photon",
    "sted": r"sted\b",  # STED is stimulated emission depletion.
    "spinning-disk": r"spinning|sora|dsdconfocal",  # SoRa and DSD are makes of spinning disk.
    "light-sheet": r"\bspim|light.?sheet",  # SPIM is selective plane illumination microscopy.
    "confocal": r"confocal",
    "widefield": r"wide.?field",
}


def axis_letter(name: object) -> str:
    """Return the letter for an axis name, or O ("other") for an unknown name, which is never z."""
    word = re.sub(r"[\s_\d]+", "", as_string(name).lower())
    return next((letter for letter, names in _AXIS_NAMES.items() if word in names), "O")


def as_string(value: object) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def wavelength_um(value: object, unit: object = "nm") -> float | None:
    """Convert a header's wavelength to µm, or return None if it is a placeholder."""
    # Headers mark transmitted light and unknown filters with 0, 1 or a negative number.
    length = in_microns(value, unit)
    return length if length and 0.2 <= length <= 2.5 else None


def medium_index(text: object) -> float | None:
    """Return the standard refractive index of the immersion medium that a text names, if any."""
    words = str(text or "").lower()
    indices = (n for name, n in _MEDIUM_INDICES.items() if re.search(rf"(?<![a-z]){name}", words))
    return next(indices, None)


def find_modality(*texts: object) -> str | None:
    """Return the kind of microscope, such as "confocal", that a header's flags or names indicate."""
    for modality, pattern in _MODALITY_PATTERNS.items():
        if any(re.search(pattern, str(text).lower()) for text in texts if text):
            return modality
    return None


def channel_modality(field: Callable[[str], str | None]) -> str | None:
    """Return the modality of an OME-XML or Zeiss CZI channel. `field` looks up its fields by name."""
    return find_modality(*map(field, ("AcquisitionMode", "IlluminationType", "ContrastMethod")))


def na_from_name(objective: object) -> str | None:
    """Return the NA in an objective's name, such as "1.40" in "Plan-Apochromat 63x/1.40 Oil"."""
    match = re.search(r"\d\s?[x×]\s?/\s?([01][.,]\d+)", str(objective), re.IGNORECASE)
    return match and match[1].replace(",", ".")


def processing_label(history: str | None) -> str | None:
    """Return "deconvolved", "aligned" or both, if an image's history or description says so."""
    match = re.search(r"(?<!not )(?<!non-)\b(deconvolved|decon3d)", history or "", re.IGNORECASE)
    aligned = re.search(r"Aligned by diffpsf|by diffpsf\..* aligned: ", history or "")
    return ", ".join(["deconvolved"] * bool(match) + ["aligned"] * bool(aligned)) or None


def iso_time(text: object) -> str | None:
    """Normalise an ISO 8601 or TIFF ("2024:03:01 10:00:00") time to ISO 8601, or return None."""
    text = re.sub(r"^(\d{4}):(\d\d):(\d\d)", r"\1-\2-\3", str(text or "").strip())
    try:
        time = datetime.datetime.fromisoformat(re.sub(r" ([-+]\d{4})$", r"\1", text))
    except ValueError:
        return None
    # Programs without a clock write the epoch of their calendar, such as 1970.
    return time.isoformat(timespec="seconds") if time.year > 1980 else None
