"""The built-in methods by name."""

from ._base import Method
from ._polar import Polar
from ._richards_wolf import RichardsWolf
from ._spczt import SPCZT

METHODS: dict[str, type[Method]] = {
    method.__name__: method for method in (Polar, RichardsWolf, SPCZT)
}
