"""The built-in methods by name."""

from ._base import Method
from ._fshell import FShell
from ._gibson_lanni import GibsonLanni
from ._polar import Polar
from ._richards_wolf import RichardsWolf
from ._sincr import SincR
from ._spczt import SPCZT
from ._spfft import SPFFT

METHODS: dict[str, type[Method]] = {
    method.__name__: method
    for method in (Polar, RichardsWolf, SPCZT, SPFFT, FShell, SincR, GibsonLanni)
}
