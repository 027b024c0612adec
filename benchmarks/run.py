"""Run the benchmarks: `python benchmarks/run.py [PART...]`. It prints tables, and saves them with a plot.

The peers are installed under the output folder on first use. On a GPU the command is the same.
"""

import os
import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

# The workers are other processes, and need the GPU's memory too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import commands
import growth
import joint
import long_input
import pages
import peers
import unconfigured
from matplotlib.figure import Figure
from pages import table


def plot(found: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = [
        ("work", "ns_per_particle_step", "Identical work (ns per particle-step)"),
        ("likelihood", "seconds", "Log-likelihood with sd 0.05 (s)"),
        ("estimate", "seconds", "Estimate within 0.1 se (s)"),
    ]
    for axis, (task, key, title) in zip(figure.subplots(1, 3), panels, strict=True):
        ranked = sorted(found[task].items(), key=lambda entry: -entry[1][key])
        names = [name + "\n(not reached)" * (one.get("error_se", 0) > 0.1) for name, one in ranked]
        colours = ["#0072b2" if "mljax" in name else "#999999" for name in names]
        axis.bar_label(
            axis.barh(names, [one[key] for _, one in ranked], color=colours, log=True), fmt=" %.3g"
        )
        axis.set_xlim(ranked[-1][1][key] / 3, ranked[0][1][key] * 6)
        axis.set_title(title, fontsize="medium")
        axis.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(f"Shorter is faster. {pages.hardware()}", fontsize="small")
    return figure


def particle_filters(options: Namespace) -> str:
    found = peers.particle_filters(options.out)
    plot(found).savefig(options.out / "benchmarks.png", dpi=110)
    if options.docs:
        shutil.copy(options.out / "benchmarks.png", pages.PAGE.parent / "figures")

    def compared(task: str, columns: dict[str, str]) -> str:
        """The first column is the time."""
        first, *rest = columns.values()
        rows = [
            [name, one[first], one[first] / found[task]["mljax"][first], *(one[key] for key in rest)]
            for name, one in found[task].items()
        ]
        title, *headings = columns
        return table(["", title, "Over mljax's", *headings], rows)

    work = {
        "Identical work: ns a particle-step": "ns_per_particle_step",
        "First call's extra, s": "compile_s",
    }
    work |= {
        "Peak MiB": "peak_mib",
        "Likelihood / exact": "likelihood_ratio",
        "its se": "likelihood_ratio_se",
    }
    precise = {"A log-likelihood with sd 0.05: s": "seconds", "Particles": "particles", "Measured sd": "sd"}
    estimate = {
        "An estimate within 0.1 se: s": "seconds",
        "Effort": "effort",
        "Error reached, se": "error_se",
    }
    return "\n".join(map(compared, found, (work, precise, estimate)))


def gaussian_filters(options: Namespace) -> str:
    found = peers.gaussian_filters(options.out)
    rows = [
        [name, *one.values(), one["gradient_ns"] / found["mljax"]["gradient_ns"]]
        for name, one in found.items()
    ]
    return table(
        ["", "Filter, ns a sample", "With its gradient, ns", "Peak MiB", "Gradient over mljax's"], rows
    )


def main_commands(options: Namespace) -> str:
    rows = commands.main_commands(options.beside, options.recording, options.rounds)
    return table(["`mljax`", "Seconds", "Peak MiB", *[f"At `{options.beside}`"] * bool(options.beside)], rows)


def other_commands(_: Namespace) -> str:
    return table(["`mljax`", "Empty cache, s", "Again, s", "Peak MiB"], commands.others())


def from_python(_: Namespace) -> str:
    return table(["Job", "With `configure`, s", "Without, s", "Ratio"], unconfigured.measure())


def tenfold(_: Namespace) -> str:
    headings = ["Neuron", "What grows, and from", "Seconds", "At 10x", "Ratio", "Peak MiB", "At 10x"]
    return table(headings, growth.measure())


def joint_fits(_: Namespace) -> str:
    return table(
        ["40 cells one by one, s", "Jointly, s", "Ratio", "400 cells jointly, s", "Ratio to 40"],
        joint.measure(),
    )


def minute_of_input(_: Namespace) -> str:
    return table(["Cell", "Empty cache, s", "Peak MiB"], long_input.measure())


PARTS = {
    "main": main_commands,
    "commands": other_commands,
    "python": from_python,
    "particles": particle_filters,
    "gaussian": gaussian_filters,
    "growth": tenfold,
    "populations": joint_fits,
    "inputs": minute_of_input,
}


def main() -> None:
    parser = pages.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--beside", metavar="COMMIT", help="also time the main commands at this commit")
    parser.add_argument("--recording", type=Path, help="for them to fit; by default a simulated trace")
    parser.add_argument("--rounds", type=int, default=3, help="of the main commands")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts or PARTS:
        pages.publish(name, PARTS[name](options), options)


if __name__ == "__main__":
    main()
