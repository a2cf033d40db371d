"""Plots of PSFs and fits, each of which returns a Matplotlib figure, and the HTML report."""

from ._advice import Advice, advice
from ._channels import plot_shifts
from ._fit_page import report_html
from ._fit_plots import plot_beads, plot_convergence, plot_fit, plot_pupil, plot_zernike
from ._psf_plots import plot_comparison, plot_psf
from ._quality_control import plot_field
from ._verdict import Aberration, Verdict, strehl_error, verdict

__all__ = [
    "Aberration",
    "Advice",
    "Verdict",
    "advice",
    "plot_beads",
    "plot_comparison",
    "plot_convergence",
    "plot_field",
    "plot_fit",
    "plot_psf",
    "plot_pupil",
    "plot_shifts",
    "plot_zernike",
    "report_html",
    "strehl_error",
    "verdict",
]
