"""Other programs, set up to compute the same aberrated PSF as diffpsf, in matched media.

Each takes a microscope, an odd and square grid, a pupil and one setting for its accuracy, and gives
a function that returns (z, y, x). What can be tabulated beforehand is, so that the function's time
is the propagation alone.
"""

import numpy as np

from diffpsf.zernike import zernike_basis


class PsfGenerator:
    """Its vectorial Cartesian propagator. Unpolarized light takes one for x and one for y."""

    def __init__(self, scope, grid, pupil, pupil_pixels):
        import torch
        from psf_generator.propagators import VectorialCartesianPropagator

        nz, _, nx = grid.shape
        index, axis = float(scope.n_immersion), np.linspace(-1, 1, pupil_pixels)
        basis = zernike_basis(pupil.modes, *np.meshgrid(axis, axis)) * float(scope.wavenumber)
        basis = torch.tensor(basis, dtype=torch.float32)
        self.zernike = torch.tensor(np.asarray(pupil.zernike), requires_grad=True)

        def propagator(ex, ey):
            one = VectorialCartesianPropagator(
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
                e0x=ex,
                e0y=ey,
            )
            one._aberrations = lambda: (
                torch.exp(1j * torch.tensordot(self.zernike, basis, 1)) * one.correction_factor
            )
            return one

        states = {"x": [(1, 0)], "unpolarized": [(1, 0), (0, 1)]}[scope.polarization]
        self.propagators, self.torch = [propagator(*state) for state in states], torch

    def _intensity(self):
        fields = (one.compute_focus_field() for one in self.propagators)
        first, *others = ((field.real**2 + field.imag**2).sum(1) for field in fields)
        return sum(others, first)

    def __call__(self):
        with self.torch.no_grad():
            return self._intensity().numpy()[::-1]  # Its z runs the other way.

    def value_and_grad(self):
        loss = (self._intensity() ** 2).sum()
        return loss.item(), self.torch.autograd.grad(loss, self.zernike)[0].numpy()


def pyotf(scope, grid, pupil, window):
    """Hanser's method for unpolarized light, on a periodic `window` that is then cropped."""
    from pyotf.otf import HanserPSF

    wavelength, na, pixel = float(scope.wavelength), float(scope.na), grid.spacing[2]
    # Its own z range is off centre for an odd number of planes, and runs the other way.
    options = {"vec_corr": "total", "zrange": -1e3 * grid.z}
    peer = HanserPSF(1e3 * wavelength, na, float(scope.n_immersion), 1e3 * pixel, window, **options)
    x, y = np.meshgrid(*[np.fft.fftfreq(window, pixel) * wavelength / na] * 2)
    path = np.asarray(pupil.wavefront(x, y))
    field = (np.hypot(x, y) <= 1) * np.exp(2j * np.pi * path / wavelength)
    crop = slice(window // 2 - grid.shape[2] // 2, window // 2 + grid.shape[2] // 2 + 1)

    def psf():
        peer.apply_pupil(field)
        return peer.PSFi[:, crop, crop]

    return psf


def faser(scope, grid, pupil, nodes):
    """Its native back end, for x-polarized light, on so many rings and azimuths."""
    from faser.generators.vectorial.stephane.rust_backend import PSFConfig, generate_psf

    names, index = {5: "a3", 6: "a5", 7: "a7", 8: "a8", 11: "a12"}, float(scope.n_immersion)
    phases = (float(scope.wavenumber * value) for value in pupil.zernike)
    config = PSFConfig(
        NA=float(scope.na),
        Wavelength=float(scope.wavelength),
        **dict.fromkeys(("n1", "n2", "n3"), index),
        **{names[j]: phase for j, phase in zip(pupil.modes, phases, strict=True)},
        Nz=grid.shape[0],
        Nxy=grid.shape[2],
        L_obs_Z=grid.z[-1],
        L_obs_XY=grid.x[-1],
        Epsilon=0,
        # A pupil far smaller than the beam's waist makes the beam flat.
        WD=1.0,
        Ntheta=nodes[0],
        Nphi=nodes[1],
    )
    return lambda: generate_psf(config)[::-1]
