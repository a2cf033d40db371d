"""The words that headers have for axes, media, modalities and objectives."""

import datetime
import re

from .._types import Foreign
from ._units import in_microns

_AXES = {
    "Z": ("z", "depth", "slice", "slices", "plane", "planes", "focus", "zslice", "zstack", "zpos"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "column", "columns", "col", "width"),
    "T": ("t", "time", "times", "timepoint", "tp", "frame", "frames"),
    "C": ("c", "ch", "chan", "channel", "channels", "color", "colour", "cam", "camera"),
    "W": ("w", "wave", "wavelength", "wl", "lambda", "λ", "spectral", "spectrum", "e"),
    "M": ("m", "p", "pos", "position", "tile", "scene", "series", "site", "stage", "fov", "xy"),
    "Q": ("", "q", "i", "?", "dim", "axis", "unknown"),
}
_MEDIA = {"sil": 1.406, "gly": 1.47, "oil": 1.518, "water": 1.333, "air": 1.0, "dry": 1.0}
"""The standard indices, for headers that name the medium only. Silicone oil is not oil."""
_MODALITIES = {
    "brightfield": r"bright_? ?field|transmi|phase_? ?contrast|^phase$|dicontrast|^dic$|darkfield",
    "two-photon": r"multi.?photon|two.?photon",
    "sted": r"sted\b",
    "spinning-disk": r"spinning|sora|dsdconfocal",
    "light-sheet": r"\bspim|light.?sheet",
    "confocal": r"confocal",
    "widefield": r"wide.?field",
}
_LIGHT = (0.2, 2.5)
"""In µm. Headers mark transmitted light and unknown filters with 0, 1 or a negative number."""


def axis_letter(name: Foreign) -> str:
    """The letter of `Source.axes` for an axis's name. One that is not understood is never z."""
    word = re.sub(r"[\s_\d]+", "", as_string(name).lower())
    return next((letter for letter, words in _AXES.items() if word in words), "O")


def as_string(value: Foreign) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def light(value: Foreign, unit: Foreign = "nm") -> float | None:
    """A wavelength in µm, or None for a placeholder."""
    length = in_microns(value, unit)
    return length if length and _LIGHT[0] <= length <= _LIGHT[1] else None


def immersion(text: Foreign) -> float | None:
    """The index of the medium that a text names."""
    words = str(text or "").lower()
    return next((n for word, n in _MEDIA.items() if re.search(rf"(?<![a-z]){word}", words)), None)


def modality(*texts: Foreign) -> str | None:
    """The kind of microscope that a header's flags or names tell of."""
    words = [str(text).lower() for text in texts if text]
    found = (name for name, form in _MODALITIES.items() if any(re.search(form, w) for w in words))
    return next(found, None)


def aperture(objective: Foreign) -> str | None:
    """The NA in a name such as "Plan-Apochromat 63x/1.40 Oil"."""
    match = re.search(r"\d\s?[x×]\s?/\s?([01][.,]\d+)", str(objective), re.IGNORECASE)
    return match and match[1].replace(",", ".")


def deconvolved(*texts: Foreign) -> str | None:
    """The label for a file whose history says that it is no longer raw."""
    words = " ".join(str(text) for text in texts if text)
    said = re.search(r"(?<!not )(?<!non-)\b(deconvolved|decon3d)", words, re.IGNORECASE)
    return "deconvolved" if said else None


def moment(text: Foreign) -> str | None:
    """A date and time in ISO 8601, from that or from TIFF's form."""
    text = re.sub(r"^(\d{4}):(\d\d):(\d\d)", r"\1-\2-\3", str(text or "").strip())
    try:
        when = datetime.datetime.fromisoformat(re.sub(r" ([-+]\d{4})$", r"\1", text))
    except ValueError:
        return None
    # Writers without a clock give the start of their calendar.
    return when.isoformat(timespec="seconds") if when.year > 1980 else None
