"""A study's estimates, with a panel for each parameter."""

from matplotlib.figure import Figure

from mljax.jobs.study.study_result import Study
from mljax.presentation.canvas import MODEL, SECOND, grid_for, titled


def box_plots(study: Study) -> Figure:
    ok = study.ok
    figure, axes = grid_for(len(study.free))
    for axis, name, values in zip(axes, study.free, study.estimates[ok].T, strict=True):
        axis.boxplot(values, widths=0.5, medianprops={"color": MODEL}, flierprops={"markersize": 3})
        axis.axhline(study.true_value(name), color=SECOND, linestyle="--", linewidth=1)
        axis.set(title=titled(name, study.model.unit(name)), xticks=[])
    figure.supxlabel(f"{ok.sum()} ok replicates of {len(ok)}; dashed: the truth", fontsize="medium")
    return figure
