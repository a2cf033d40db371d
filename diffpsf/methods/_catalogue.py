"""The built-in methods by name."""

from ._base import Method
from .fourier._fshell import FShell
from .fourier._sincr import SincR
from .fourier._spczt import SPCZT
from .fourier._spfft import SPFFT
from .polar._polar import Polar
from .radial._gibson_lanni import GibsonLanni
from .radial._richards_wolf import RichardsWolf

METHODS: dict[str, type[Method]] = {
    method.__name__: method
    for method in (Polar, RichardsWolf, SPCZT, SPFFT, FShell, SincR, GibsonLanni)
}
