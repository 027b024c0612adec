"""One panel for each parameter: a study's estimates, or a fit's profile likelihoods."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mljax.report.canvas import GUIDE, MODEL, SECOND, grid_for
from mljax.report.evidence import DROP_95, Profile
from mljax.results.replicates import Study


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def box_plots(study: Study) -> Figure:
    ok = study.ok
    figure, axes = grid_for(len(study.free))
    for axis, name, values in zip(axes, study.free, study.estimates[ok].T, strict=True):
        axis.boxplot(values, widths=0.5, medianprops={"color": MODEL}, flierprops={"markersize": 3})
        axis.axhline(study.true_value(name), color=SECOND, linestyle="--", linewidth=1)
        axis.set(title=_titled(name, study.model.unit(name)), xticks=[])
    figure.supxlabel(f"{ok.sum()} ok replicates of {len(ok)}; dashed: the truth", fontsize="medium")
    return figure


def profile_plots(profiles: Sequence[Profile]) -> Figure:
    figure, axes = grid_for(len(profiles))
    for axis, profile in zip(axes, profiles, strict=True):
        grid = np.linspace(profile.values[0], profile.values[-1], 100)
        axis.plot(grid, -(((grid - profile.estimate) / profile.se) ** 2) / 2, "--", color=GUIDE, linewidth=1)
        axis.plot(profile.values, profile.log_likelihood, ".-", color=MODEL)
        axis.axhline(-DROP_95, color=SECOND, linewidth=1)
        axis.set(
            xlabel=_titled(profile.name, profile.unit),
            ylim=(min(-6, np.nanmedian(profile.log_likelihood)), 0.4),
        )
    figure.supylabel("log-likelihood", fontsize="medium")
    figure.suptitle(
        "Blue: profile. Dashed: implied by the standard error. Orange: 95% level.", fontsize="medium"
    )
    return figure
