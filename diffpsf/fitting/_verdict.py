"""Turning a finished fit into a result, with a status that says what went wrong."""

import jax
import jax.numpy as jnp
import numpy as np

from ._problem import Problem
from ._provenance import provenance
from ._quality import Quality
from ._result import Bead, FitResult, FittedStack, Rejected
from ._uncertainty import covariance, degeneracies, needs_scores, undetermined_signs

_POOR_MISFIT = 0.22
# In units of wavelength / NA; the Airy disc's own σ is 0.21.
_LARGE_BLUR, _POOR_BLUR = 0.2, 0.5
_POOR_AMPLITUDE = 0.8
_CHECK = "Check the NA, wavelength, immersion index, pixel size and z step"


def conclude(
    problem: Problem,
    information: np.ndarray,
    qualities: list[Quality],
    settled: bool,
    history: list[float],
    dormant_variance: np.ndarray | float,
) -> FitResult:
    layout, x, targets = problem.layout, problem.x, problem.targets
    photons = np.exp([x[target.own[3]] for target in targets])
    dispersion = float(np.average([quality.dispersion for quality in qualities], weights=photons))
    scores = problem.objective.scores(x) if needs_scores(len(targets)) else None
    full = covariance(information, layout, dispersion, scores)
    # A parameter that was held still is no better known for it.
    np.fill_diagonal(full, np.maximum(np.diag(full), dormant_variance))
    error = np.sqrt(np.diag(full))

    beads, names = [], layout.names[: layout.blocks["bead 0"][0]]
    kept = list(range(len(names)))
    for i, (target, quality) in enumerate(zip(targets, qualities, strict=True)):
        own, window = target.own, target.window
        kept += own.tolist()
        names += [f"bead {i}.{layout.names[k].partition('.')[2]}" for k in own]
        position = x[own[:3]]
        if "z_step" in layout.blocks:
            # From the pivot of the z scale to voxel 0.
            position[0] += (x[layout.blocks["z_step"][0]] - 1) * window.spot.position[0]
        beads.append(
            Bead(
                stack=window.spot.stack,
                position=position,
                position_error=error[own[:3]],
                photons=float(photons[i]),
                photons_error=float(photons[i] * error[own[3]]),
                background=float(x[own[4]]),
                chi2=quality.chi2,
                misfit=quality.misfit,
                corner=window.corner,
                planes=target.planes(x),
            )
        )

    status, message = _status(problem, information, qualities, settled)
    modality = problem.settings.builder.modality
    scope, pupil = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem.optics)
    return FitResult(
        microscope=scope,
        pupil=pupil,
        status=status,
        message=message,
        beads=tuple(beads),
        rejected=tuple(Rejected(spot.stack, spot.position, why) for spot, why in problem.rejected),
        stacks=tuple(
            FittedStack(f.scan.counts.shape, f.scan.z, f.scan.pixel, camera, f.hot_pixels)
            for f, camera in zip(problem.fields, problem.cameras, strict=True)
        ),
        values=dict(zip(names, x[kept].tolist(), strict=True)),
        covariance=((full + full.T) / 2)[np.ix_(kept, kept)].astype(np.float32),
        history=np.array(history),
        method=type(modality.methods(problem.objective.forward.model)[-1]).__name__,
        modality=modality,
        field_order=layout.field_order,
        imager=problem.objective.forward.imager,
        provenance=provenance([field.scan for field in problem.fields], problem.settings),
    )


def _status(
    problem: Problem, information: np.ndarray, qualities: list[Quality], settled: bool
) -> tuple[str, str]:
    poor = _why_poor(problem, qualities)
    if not settled:
        cure = poor or "Use the default optimizer, raise max_steps, or free fewer parameters."
        return "not converged", f"The optimiser stopped short of the optimum. {cure}"
    if poor:
        return "poor fit", poor
    if pairs := degeneracies(information, problem.layout):
        listed = "; ".join(f"{a} and {b}" for a, b in pairs)
        return "degenerate", (
            f"The free parameters are degenerate: these change the image in nearly the same way: "
            f"{listed}. The PSF is sound, but its split between them is not, as their errors show. "
            "Free only one of each pair."
        )
    if modes := undetermined_signs(
        problem.objective, problem.x, problem.optics[1].modes, information
    ):
        return "degenerate", (
            f"The stack leaves a sign undetermined: turning the {modes} modes around explains it as "
            "well. Record planes on both sides of the focus, farther from it."
        )
    flaws = [flaw for target in problem.targets if (flaw := target.window.spot.flaw)]
    caveat = f" The only usable bead is flawed ({flaws[0]})." if flaws else ""
    return "converged", "The model explains the beads." + caveat + _why_wide(problem, _LARGE_BLUR)


def _why_wide(problem: Problem, limit: float) -> str:
    layout = problem.layout
    variance = problem.x[layout.blocks["blur"][1]] if "blur" in layout.blocks else 0
    if variance < (limit * layout.width) ** 2:
        return ""
    return (
        f" They are much wider than these optics make a point, by a blur of σ = "
        f"{1e3 * variance**0.5:.0f} nm. If they are large, give their diameter. {_CHECK}."
    )


def _why_poor(problem: Problem, qualities: list[Quality]) -> str | None:
    layout, x = problem.layout, problem.x
    misfit = float(np.median([quality.misfit for quality in qualities]))
    noise = float(np.median([quality.misfit_noise for quality in qualities]))
    if wide := _why_wide(problem, _POOR_BLUR):
        return "The spots hardly look like beads." + wide
    if misfit > max(_POOR_MISFIT, noise):
        return (
            f"The model misses {misfit:.0%} of the beads' signal, beyond the noise. {_CHECK}, and "
            "that these are single beads. For a phase mask, free 'pixelwise'."
        )
    if (
        "amplitude" in layout.blocks
        and np.linalg.norm(x[layout.blocks["amplitude"]]) > _POOR_AMPLITUDE
    ):
        return f"Only a very uneven pupil amplitude explains the beads. {_CHECK}."
    return None
