"""Bringing a `result.json` of format 1 up to date."""

import re

_OPTICAL = (
    *("zernike", "amplitude", "transmission_s", "transmission_p", "pixelwise"),
    *("tilt", "thickness", "depth", "n_sample", "na", "blur_variance"),
)
_TERMS = ("drift", "bleaching", "flicker", "z", "y", "x", "log_photons", "background")


def from_format_1(document: dict) -> dict:
    """It had no findings, and only the order of its values said which row of the covariance is whose."""
    names = sorted(document["values"], key=lambda name: _place(name, document["pupil"]))
    return document | {"value_names": names, "findings": []}


def _place(name: str, pupil: dict) -> tuple[int, ...]:
    """Where format 1 put a value of this name."""
    if match := re.fullmatch(r"zernike\[(\d+)\]\*y\^(\d+)\*x\^(\d+)", name):
        mode, y, x = map(int, match.groups())
        return 1, y + x, y, pupil["modes"].index(mode)
    if name == "z_scale":
        return (2,)
    if match := re.fullmatch(r"(stack\[|bead )(\d+)\]?\.(\w+)(?:\[(\w+)\])?", name):
        owner, number, term, key = match.groups("0")
        within = "yx".index(key) if term == "drift" else int(key)
        return 3 + (owner == "bead "), int(number), _TERMS.index(term), within
    group, _, key = name.removesuffix("]").partition("[")
    listed = {
        "zernike": [str(mode) for mode in pupil["modes"]],
        "amplitude": [str(mode) for mode in pupil["amplitude_modes"]],
        "tilt": ["x", "y"],
        "blur_variance": ["z", "xy"],
    }.get(group)
    within = [listed.index(key)] if listed else map(int, filter(None, key.split(",")))
    return 0, _OPTICAL.index(group), *within
