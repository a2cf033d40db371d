"""psf-generator's vectorial Cartesian propagator, set up to compute the same PSF as diffpsf."""

import numpy as np
import torch
from psf_generator.propagators import VectorialCartesianPropagator

from diffpsf.zernike import zernike_basis


class PsfGenerator:
    """x-polarized light in matched media, on a square grid with an odd number of planes.

    The Zernike modes are tabulated once, here, so that the peer's time is its propagation alone.
    """

    def __init__(self, scope, grid, pupil, pupil_pixels):
        nz, _, nx = grid.shape
        index = float(scope.n_immersion)
        self.propagator = VectorialCartesianPropagator(
            n_pix_pupil=pupil_pixels,
            n_pix_psf=nx,
            wavelength=1000 * float(scope.wavelength),
            na=float(scope.na),
            # It spreads n samples over n steps, ends included.
            pix_size=1000 * grid.spacing[2] * (nx - 1) / nx,
            defocus_step=1000 * grid.spacing[0] * (nz - 1) / nz,
            n_defocus=nz,
            apod_factor=True,
            n_i=index,
            n_i0=index,
        )
        axis = np.linspace(-1, 1, pupil_pixels)
        basis = zernike_basis(pupil.modes, *np.meshgrid(axis, axis)) * float(scope.wavenumber)
        self.basis = torch.tensor(basis, dtype=torch.float32)
        self.zernike = torch.tensor(np.asarray(pupil.zernike), requires_grad=True)
        self.propagator._aberrations = self._aberrations

    def _aberrations(self):
        phase = torch.tensordot(self.zernike, self.basis, 1)
        return torch.exp(1j * phase) * self.propagator.correction_factor

    def _intensity(self):
        field = self.propagator.compute_focus_field()
        return (field.real**2 + field.imag**2).sum(1)

    def __call__(self):
        with torch.no_grad():
            return self._intensity().numpy()[::-1]  # its z runs the other way

    def value_and_grad(self):
        loss = (self._intensity() ** 2).sum()
        return loss.item(), torch.autograd.grad(loss, self.zernike)[0].numpy()
