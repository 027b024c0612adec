"""The paper's open question: how much do estimates suffer as channels are added, and as noise grows?"""

import dataclasses

import numpy as np
from common import BLUE, GREEN, GREY, ORANGE, Run, counted, new_figure, run_alone

import mljax

# Each addition: its conductance, its reversal potential, and its gates.
ADDITIONS = {
    "M": (1.0, "V_K", {"p": mljax.SigmoidGate(-35, 10, tau=40)}),
    "A": (5.0, "V_K", {"a": mljax.SigmoidGate(-40, 12), "b": mljax.SigmoidGate(-68, -8, tau=10)}),
    "H": (0.5, -30.0, {"r": mljax.SigmoidGate(-70, -7, tau=30)}),
}
SHOWN = ("g_Na", "g_K", "g_L", "I", "gamma")


def neurons() -> dict[str, mljax.Neuron]:
    neuron, label = mljax.neuron("hodgkin-huxley"), "Na, K"
    found = {label: neuron}
    for name, (conductance, reversal, gates) in ADDITIONS.items():
        neuron = found[label := f"{label}, {name}"] = dataclasses.replace(
            neuron,
            parameters={**neuron.parameters, f"g_{name}": conductance},
            gates={**neuron.gates, **gates},
            channels={**neuron.channels, name: mljax.Channel(f"g_{name}", reversal, dict.fromkeys(gates, 1))},
            free=(*neuron.free, f"g_{name}"),
        )
    return found


def relative_errors(study: mljax.Study) -> dict[str, float]:
    return {
        name: 100 * one["rmse"] / abs(study.truth[name]) for name, one in study.summary["parameters"].items()
    }


def experiment(run: Run) -> None:
    levels, rows, figure = run.size((0.1, 0.5, 2.0), (0.5,)), [], new_figure(2.8)
    designs = [mljax.Design({"I": 20.0, "measurement_noise": sd}, run.size(150, 30)) for sd in levels]
    axes = figure.subplots(1, len(SHOWN), sharex=True)
    chosen = list(neurons().items())[run.size(slice(None), slice(1, 2))]
    for (label, neuron), colour in zip(chosen, (GREY, BLUE, GREEN, ORANGE), strict=False):
        studies = mljax.study(designs, model=neuron, measurement_noise="fit", replicates=run.size(100, 2))
        errors = [relative_errors(study) for study in studies]
        for sd, study, error in zip(levels, studies, errors, strict=True):
            coverage = np.mean([one["coverage"] for one in study.summary["parameters"].values()])
            cells = (f"{error[name]:.1f}" if name in error else "" for name in (*SHOWN, "g_M", "g_A", "g_H"))
            rows.append([label, sd, counted(study), *cells, f"{100 * coverage:.0f}"])
        for axis, name in zip(axes, SHOWN, strict=True):
            axis.plot(levels, [error[name] for error in errors], "o-", color=colour, label=label)
    for axis, name in zip(axes, SHOWN, strict=True):
        axis.set(title=name, xscale="log", ylim=(0, None))
        axis.set_xticks(levels, [f"{sd:g}" for sd in levels])
        axis.minorticks_off()
    axes[0].set_ylabel("RMSE, % of the truth")
    figure.supxlabel("measurement noise (mV)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    run.save(figure)
    run.table(["Channels", "Noise, mV", "Replicates", *SHOWN, "g_M", "g_A", "g_H", "Mean coverage, %"], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
