"""Figure 4 and Table 4: the paper's simulation study, beside the paper's numbers."""

import dataclasses

import numpy as np
from common import BLUE, FREE, ORANGE, Run, column, counted, new_figure, run_alone

import mljax


def verdicts(study: mljax.Study) -> list[str]:
    """The paper's RMSE has Monte Carlo error too: about that of 100 of our replicates."""
    found = []
    for name in FREE:
        ours, theirs = study.summary["parameters"][name], study.summary["paper"][name]["rmse"]
        error = ours["rmse_mc_error"] * np.hypot(1, (study.ok.sum() / 100) ** 0.5 * theirs / ours["rmse"])
        word = (
            "level"
            if abs(ours["rmse"] - theirs) < 2 * error
            else "**better**"
            if ours["rmse"] < theirs
            else "**worse**"
        )
        found.append(f"{ours['rmse'] / theirs:.2f} ± {error / theirs:.2f}, {word}")
    return found


def draw(run: Run, studies: dict[str, mljax.Study]) -> None:
    boxes, iterates = new_figure(4.4), new_figure(4.4)
    paper = studies["B"]
    for k, (name, box, path) in enumerate(
        zip(FREE, boxes.subplots(2, 4).flat, iterates.subplots(2, 4).flat, strict=True)
    ):
        values = [study.estimates[study.ok, k] for study in studies.values()]
        box.boxplot(
            values, tick_labels=list(studies), medianprops={"color": BLUE}, flierprops={"markersize": 2}
        )
        path.plot(paper.iterates[paper.ok][:3, :, k].T, color=BLUE, linewidth=0.7)
        for axis in (box, path):
            axis.axhline(mljax.PAPER[name], color=ORANGE, linestyle="--", linewidth=1)
            axis.set_title(name)
    boxes.supxlabel(
        "A: V and U observed. B: V only. C: V only, sigma wrong. D: V only, mljax's defaults.",
        fontsize="medium",
    )
    iterates.supxlabel("SAEM iteration, for three replicates of B", fontsize="medium")
    run.save(boxes)
    run.save(iterates, "_iterates")


def without_strays(run: Run, letter: str, study: mljax.Study) -> mljax.Study:
    """The paper's settings have no bounds, so a random start can lead to a maximum that is no neuron."""
    strays = study.ok & (study.estimates[:, [FREE.index("g_Ca"), FREE.index("g_K")]] < 0).any(1)
    if strays.any():
        run.say(
            f"In {letter}, {strays.sum()} of the fits ended as `ok` at another local maximum, with a "
            "negative `g_Ca` or `g_K`. They are not counted below."
        )
    status = ["not_converged" if stray else own for stray, own in zip(strays, study.status, strict=True)]
    return dataclasses.replace(study, status=status)


def experiment(run: Run) -> None:
    paper = {
        "preset": "paper",
        "iterates": True,
        "replicates": run.size(400, 16),
        **run.size({}, {"iterations": 30}),
    }
    studies = {
        "A": mljax.study(method="complete", replicates=run.size(1000, 16)),
        "B": mljax.study(**paper),
        "C": mljax.study(held={"sigma": 0.04}, **paper | {"replicates": run.size(200, 16)}),
        "D": mljax.study(replicates=run.size(1000, 16)),
    }
    studies = {letter: without_strays(run, letter, study) for letter, study in studies.items()}
    titles = [
        "V and U observed",
        "V only, the paper's settings",
        "As B, with sigma held at 0.04",
        "V only, mljax's defaults",
    ]
    for title, (letter, study) in zip(titles, studies.items(), strict=True):
        columns = {
            "truth": [mljax.PAPER[name] for name in FREE],
            "mean": column(study, "mean"),
            "RMSE": column(study, "rmse"),
        }
        columns["median se"] = column(study, "median_se", error=False)
        if letter != "C":
            columns |= {
                f"paper's {label}": [f"{study.summary['paper'][n][label.lower()]:g}" for n in FREE]
                for label in ("mean", "RMSE")
            }
            columns["RMSE / paper's"] = verdicts(study)
        run.say(f"**{letter}. {title}** ({counted(study)})")
        run.table(["", *columns], zip(FREE, *columns.values(), strict=True))
    draw(run, studies)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
