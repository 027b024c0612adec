"""Run every benchmark: `python benchmarks/run.py`. It prints tables, and saves them with a plot.

The peers are installed under the output folder on first use. On a GPU the command is the same.
"""

import argparse
import json
import os
import platform
import re
import shutil
from pathlib import Path
from typing import Any

# The workers are other processes, and need the GPU's memory too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import peers
import scaling
from matplotlib.figure import Figure

PAPER_STUDY_PARTICLE_STEPS = 100 * 2000 * sum(min(m, 100) for m in range(1, 201))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores; JAX {jax.__version__} on "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}"
    )


def table(title: str, headings: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"{float(f'{value:.3g}'):,g}" if isinstance(value, float) else str(value)

    lines = [headings, ["---"] * len(headings), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


def targets(found: dict[str, Any]) -> list[list[Any]]:
    work = {name: one["ns_per_particle_step"] for name, one in found["work"].items()}
    precise = {name: one["seconds"] for name, one in found["likelihood"].items()}
    runs, numba_study = found["commands"], work["Numba"] * PAPER_STUDY_PARTICLE_STEPS / 1e9
    seconds = {name: one["seconds"] for name, one in runs.items()}
    at_least = [
        ("Identical work: pypomp / mljax", work["pypomp"] / work["mljax"], 5),
        ("Identical work: cuthbert / mljax", work["cuthbert"] / work["mljax"], 2.5),
        ("Identical work: Numba / mljax", work["Numba"] / work["mljax"], 1),
        (
            "Likelihood to sd 0.05: fastest peer / mljax",
            min(v for k, v in precise.items() if k != "mljax") / precise["mljax"],
            50,
        ),
    ]
    at_most = [
        (f"`study` / T, where T = {numba_study:.1f} s", seconds["study"] / numba_study, 0.25),
        ("`study --preset paper` / T", seconds["study --preset paper"] / numba_study, 2),
        (
            "10,000 / 1,000 replicates",
            seconds["study --replicates 10000"] / seconds["study --replicates 1000"],
            12,
        ),
        ("600,000 / 60,000 samples", seconds["fit, 600,000 samples"] / seconds["fit, 60,000 samples"], 12),
        ("Greatest peak memory, GiB", max(one["peak_mib"] for one in runs.values()) / 1024, 2),
        ("`--help`, s", seconds["--help"], 0.5),
    ]
    return [
        [name, value, f"at least {goal}", "yes" if value >= goal else "no"] for name, value, goal in at_least
    ] + [[name, value, f"at most {goal}", "yes" if value <= goal else "no"] for name, value, goal in at_most]


def tables(found: dict[str, Any]) -> str:
    def rows(task: str, *keys: str) -> list[list[Any]]:
        return [[name, *(one.get(key, "") for key in keys)] for name, one in found[task].items()]

    growth = [
        [name, "; ".join(f"{size:,}: {1e3 * s:.3g}" for size, s in one.items())]
        for name, one in found["growth"].items()
    ]
    parts = [
        f"Hardware: {found['hardware']}.\n",
        table("Targets", ["Measure", "Measured", "Target", "Met"], targets(found)),
        table(
            "Identical work",
            ["", "ns per particle-step", "First call's extra, s", "Peak MiB", "Likelihood / exact", "its se"],
            rows(
                "work",
                "ns_per_particle_step",
                "compile_s",
                "peak_mib",
                "likelihood_ratio",
                "likelihood_ratio_se",
            ),
        ),
        table(
            "A log-likelihood with sd 0.05",
            ["", "Seconds each", "Particles", "Measured sd"],
            rows("likelihood", "seconds", "particles", "sd"),
        ),
        table(
            "An estimate within 0.1 standard errors",
            ["", "Seconds each", "Effort", "Error reached, se"],
            rows("estimate", "seconds", "effort", "error_se"),
        ),
        table(
            "Whole commands",
            ["`mljax`", "Warm, s", "Cold, s", "Peak MiB, warm"],
            rows("commands", "seconds", "cold_seconds", "peak_mib"),
        ),
        table("Growth", ["One trace, compiled", "Size: ms"], growth),
        table(
            "Sequential depth of one SAEM iteration",
            ["Settings, code path", "Loop trips"],
            [*map(list, found["depth"].items())],
        ),
    ]
    return "\n".join(parts)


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
    figure.supxlabel(f"Shorter is faster. {found['hardware']}", fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--docs", action="store_true", help="also rewrite the figures in docs/benchmarks.md")
    options = parser.parse_args()
    out = options.out
    out.mkdir(parents=True, exist_ok=True)
    found = {"hardware": hardware(), **peers.compare(out), "commands": scaling.commands()}
    found |= {"growth": scaling.growth(), "depth": scaling.sequential_depth()}
    (out / "benchmarks.json").write_text(json.dumps(found, indent=1))
    (out / "benchmarks.md").write_text(tables(found))
    plot(found).savefig(out / "benchmarks.png", dpi=110)
    print(tables(found))
    if options.docs:
        page = Path(__file__).parents[1] / "docs" / "benchmarks.md"
        before, _, after = re.split(
            r"(?s)(<!-- measured -->.*<!-- end -->)", page.read_text(encoding="utf-8")
        )
        page.write_text(
            f"{before}<!-- measured -->\n\n{tables(found)}\n<!-- end -->{after}", encoding="utf-8"
        )
        shutil.copy(out / "benchmarks.png", page.parent / "figures")


if __name__ == "__main__":
    main()
