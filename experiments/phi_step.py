"""The printed M-step for phi against the non-centred one, from the paper's far-off start."""

import numpy as np
from common import BLUE, GREY, ORANGE, Run, new_figure, run_alone

import mljax


def experiment(run: Run) -> None:
    figure, rows, names = new_figure(3), [], ("phi", "g_K", "V_K")
    axes = figure.subplots(1, 3)
    options = {
        "preset": "paper",
        "iterates": True,
        "replicates": run.size(32, 16),
        **run.size({}, {"iterations": 30}),
    }
    studies = {step: mljax.study(phi_step=step, **options) for step in ("noncentred", "printed")}
    spiking = studies["noncentred"].ok
    for (step, study), colour in zip(studies.items(), (BLUE, ORANGE), strict=True):
        paths = study.iterates[spiking][..., [study.free.index(name) for name in names]]
        rows.append([step, *np.median(paths[:, -1], axis=0), f"{study.ok[spiking].sum()} of {spiking.sum()}"])
        for k, axis in enumerate(axes):
            low, middle, high = np.percentile(paths[..., k], [25, 50, 75], axis=0)
            axis.fill_between(range(len(middle)), low, high, color=colour, alpha=0.2, linewidth=0)
            axis.plot(middle, color=colour, label=step)
    for axis, name in zip(axes, names, strict=True):
        axis.axhline(mljax.PAPER[name], color=GREY, linestyle="--", linewidth=1, label="truth")
        axis.set(title=name, xlabel="SAEM iteration")
    axes[0].legend(frameon=False)
    run.save(figure)
    run.table(
        ["Median final estimate", *names, "Reported ok"],
        [*rows, ["truth", *(mljax.PAPER[name] for name in names), ""]],
    )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
