"""The built-in methods of computing a PSF, by name."""

from ._base import Method
from .fourier._fshell import FShell  # Fourier-shell interpolation
from .fourier._sincr import SincR  # a spherical shell, as the 3D Fourier transform of sinc(k r)
from .fourier._spczt import SPCZT  # slice propagation with the chirp Z-transform
from .fourier._spfft import SPFFT  # slice propagation with the fast Fourier transform
from .polar._polar import Polar  # quadrature over the pupil in polar coordinates
from .radial._gibson_lanni import GibsonLanni
from .radial._richards_wolf import RichardsWolf

METHODS: dict[str, type[Method]] = {
    method.__name__: method
    for method in (Polar, RichardsWolf, SPCZT, SPFFT, FShell, SincR, GibsonLanni)
}
