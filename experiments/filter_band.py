"""Figure 3: the filter's 95% band for the gate, and how often it covers."""

import numpy as np
from common import BLUE, Run, new_figure, run_alone, with_error

import mljax


def experiment(run: Run) -> None:
    paths = mljax.simulate(paths=run.size(100, 3))
    settings = {
        "transition, 100 particles (the paper)": {
            "proposal": "transition",
            "particles": 100,
            "scheme": "euler",
        },
        "mljax's defaults": {},
    }
    figure, rows = new_figure(4.4), []
    axes = figure.subplots(2, 1, sharex=True)
    for name, options in settings.items():
        runs = [
            mljax.filter(v, mljax.PAPER, dt=0.1, u0=0.2, seed=k, **options)
            for k, v in enumerate(paths.voltage)
        ]
        rows.append([name])
        for kind in ("filtered", "smoothed"):
            _, low, high = np.array([getattr(one, kind) for one in runs]).transpose(1, 0, 2)[..., 1:]
            covered = 100 * ((low <= paths.gate[:, 1:]) & (paths.gate[:, 1:] <= high)).mean(1)
            rows[-1].append(with_error(covered.mean(), covered.std() / len(covered) ** 0.5))
        if options:
            band = runs[0].filtered
            for axis, centre in zip(axes, (0, band.mean), strict=True):
                axis.fill_between(
                    paths.time,
                    band.low - centre,
                    band.high - centre,
                    color=BLUE,
                    alpha=0.3,
                    linewidth=0,
                    label="95% band",
                )
                axis.plot(paths.time, band.mean - centre, color=BLUE, linewidth=0.8, label="filtered mean")
                axis.plot(
                    paths.time, paths.gate[0] - centre, color="black", linewidth=0.8, label="hidden gate"
                )
    axes[0].set(ylabel="U")
    axes[1].set(xlabel="time (ms)", ylabel="U less the filtered mean")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    run.save(figure)
    run.table([f"Coverage over {len(paths.voltage)} traces, %", "Filtered band", "Smoothed band"], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
