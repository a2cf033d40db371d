"""Putting the decisions about a channel's deconvolution into words for the user."""

import numpy as np

from ..numerics._zernike import zernike_name
from ._decisions import ChannelDecisions
from ._psf_on_image import AcquisitionOptics


def describe(decisions: ChannelDecisions) -> dict[str, str]:
    """Return a phrase for each decision, by subject. A phrase names any argument that overrides it."""
    if not len(decisions.solver.psf):  # A channel that is only copied has no PSF.
        return {"copied": "unchanged, since it is not fluorescence"}
    notes = _describe_psf(decisions) | _describe_solver(decisions)
    if decisions.solver.fill:  # The solver takes patches of zeros for unmeasured padding.
        notes["unmeasured"] = "patches of zeros are left out"
    if decisions.optics and decisions.unrefined_optics:  # The user's optics were refined.
        notes["refined"] = _describe_refinement(decisions.unrefined_optics, decisions.optics)
    if misfit := decisions.poor_misfit:  # This is None unless the misfit is suspiciously large.
        remedy = "" if decisions.options.refine else "; try `refine=True`, or `n_sample=`"
        notes["misfit"] = f"the PSF leaves {misfit:.0%} of the light unexplained{remedy}"
    if decisions.alignment:
        notes["aligned"] = decisions.alignment
    return notes


def _describe_psf(decisions: ChannelDecisions) -> dict[str, str]:
    # If the PSF varies with depth, `planes` lists the image planes at which it was computed.
    optics, planes = decisions.optics, decisions.solver.planes
    size = "×".join(map(str, decisions.psf_shape)) + " voxels"
    if optics is None:  # The user gave an image of the PSF.
        return {"PSF": f"as sampled, {size}"}
    colour = f"{optics.modality.name} at {1e3 * float(optics.microscope.wavelength):.0f} nm"
    # The defocus cone is the far part of a PSF, which the solver may hold separately, in binned form.
    cone = " (the whole defocus cone; `psf_shape=`)" if decisions.solver.cone else ""
    notes = {"PSF": f"{colour}, {size}{cone}"}
    if len(planes) > 1:
        first, last = optics.depths(planes[[0, -1]])
        ratio = abs((last - first) / (np.ptp(planes) * optics.spacing[0]))
        notes["depth"] = (
            f"{len(planes)} PSFs from {first:.1f} to {last:.1f} µm deep, with the coverslip "
            f"in plane {optics.coverslip_plane:.4g} (`coverslip_plane=`)"
        )
        notes["z step"] = f"the stage's; in the sample, planes lie {ratio:.3f} times as far apart"
    return notes


def _describe_solver(decisions: ChannelDecisions) -> dict[str, str]:
    solver, options = decisions.solver, decisions.options  # The settings used, and those requested.

    def if_automatic(argument: str, origin: str = "from the noise") -> str:
        return f" ({origin}; `{argument}=`)" if getattr(options, argument) is None else ""

    notes = {"background": f"{solver.background:.5g}{if_automatic('background', 'estimated')}"}
    if solver.noise:  # The image's noise has been measured.
        notes["signal to noise"] = f"{solver.noise.signal_to_noise:.3g}"
    if solver.network:  # A neural network finishes the deconvolution.
        return notes | {"solver": f"{solver.iterations} iterations, and then the network"}
    if options.network:
        notes["network"] = "not used, since the image is hardly more than noise"
    weight = float(solver.smoothing.max())  # The roughness penalty has a weight for each axis.
    notes["smoothing"] = f"{weight:.2g}{if_automatic('smoothing') if weight else ''}"
    if options.tv:
        notes["total variation"] = f"{options.tv:g}"
    return notes | {"iterations": f"{solver.iterations}{if_automatic('iterations')}"}


def _describe_refinement(old: AcquisitionOptics, new: AcquisitionOptics) -> str:
    changes = []
    if new.microscope.na != old.microscope.na:
        changes.append(f"effective NA {float(new.microscope.na):.2f}")
    if new.microscope.n_sample != old.microscope.n_sample:
        changes.append(f"sample index {float(new.microscope.n_sample):.3g}")
    before = dict(zip(old.pupil.modes, old.pupil.zernike.tolist(), strict=True))
    after = zip(new.pupil.modes, new.pupil.zernike.tolist(), strict=True)
    changes += [f"{zernike_name(j)} {1e3 * c:.0f} nm" for j, c in after if c != before.get(j, 0)]
    return ", ".join(changes) or "no clear evidence against the given optics, so they are unchanged"
