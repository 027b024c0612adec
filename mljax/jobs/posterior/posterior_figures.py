"""A posterior's draws, with a panel for each parameter."""

from matplotlib.figure import Figure

from mljax.jobs.posterior.posterior_result import Posterior
from mljax.presentation.canvas import MODEL, SECOND, grid_for, titled


def histograms(posterior: Posterior) -> Figure:
    figure, axes = grid_for(len(posterior.draws))
    for axis, (name, one) in zip(axes, posterior.summary.items(), strict=True):
        axis.hist(posterior.draws[name], bins=30, color=MODEL)
        axis.axvline(one["median"], color=SECOND, linewidth=1)
        axis.axvspan(*one["interval"], color=SECOND, alpha=0.1, linewidth=0)
        axis.set(xlabel=titled(name, posterior.model.unit(name)), yticks=[])
    figure.supylabel("draws, with their median and 95% interval", fontsize="medium")
    return figure
