"""What the experiments share: options, tables and figures. Import it before mljax."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mljax
from mljax.cli import startup

# The settings that the `mljax` command makes for itself; see docs/studies.md.
startup.start_jax()

FREE = ("g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I")
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#888888"

# At the paper's turtle estimates the model is just short of firing, so I is raised from -65.4.
FIRING_TURTLE = mljax.TURTLE.replace(I=-64.0)
TURTLE_START = {"v0": -56.0, "u0": 0.12}


@dataclass
class Run:
    """Where one experiment's output goes, and how hard it should work."""

    name: str
    options: argparse.Namespace
    text: str = ""

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.options.quick else full

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self.text += text + "\n\n"
        (self.options.out / f"{self.name}.md").write_text(self.text, encoding="utf-8")

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [headings, ["---"] * len(headings), *rows]
        self.say("\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines))

    def save(self, figure: Figure, suffix: str = "") -> None:
        for axis in figure.axes:
            axis.spines[["top", "right"]].set_visible(False)
        figure.savefig(self.options.out / f"{self.name}{suffix}.png", dpi=100, metadata={"Software": None})


def cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)


def with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def column(study: mljax.Study, key: str, *, error: bool = True) -> list[Any]:
    """One summary of each of the paper's eight parameters, with its Monte Carlo error."""
    entries = [study.summary["parameters"].get(name) for name in FREE]
    if None in entries:
        return ["no ok replicate"] * len(FREE)
    return [with_error(one[key], one[f"{key}_mc_error"]) if error else one[key] for one in entries]


def counted(study: mljax.Study) -> str:
    return f"{study.ok.sum()} ok of {len(study.ok)}"


def new_figure(height: float) -> Figure:
    return Figure(figsize=(9, height), layout="constrained")


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "recordings", nargs="*", help="for Figure 2 and Tables 1-3; default: simulated traces"
    )
    parser.add_argument(
        "--sweep", type=lambda text: [int(n) for n in text.split(",")], help="such as 3,4,5,6"
    )
    parser.add_argument(
        "--window", type=lambda text: tuple(map(float, text.split(":"))), help="START:STOP in ms"
    )
    parser.add_argument("--dt", type=float, help="sampling step in ms, where the file lacks it")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("results/experiments"))
    parser.add_argument("--docs", action="store_true", help="run_all.py: also rewrite the results in docs/")
    options = parser.parse_args()
    if options.docs and (options.quick or options.recordings):
        parser.error("the docs show the full run on simulated traces")
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def run_alone(experiment: Callable[[Run], None], file: str, description: str | None) -> None:
    try:
        experiment(Run(Path(file).stem, parse_options(description)))
    except (mljax.InputError, mljax.OptionError) as error:
        raise SystemExit(f"Error: {error}") from None
