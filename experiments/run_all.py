"""Regenerate every figure and table: `python experiments/run_all.py`. Each script also runs alone."""

import importlib
import re
import shutil
import time
from pathlib import Path

from common import Run, parse_options

EXPERIMENTS = (
    *("trajectory", "filter_band", "simulation_study", "intervals", "heavy_tails", "recording"),
    *("particle_error", "step_error", "tuning", "sigma", "phi_step", "proposals", "channels", "tracking"),
    *("posterior", "populations", "synaptic_input", "clamp", "blocks", "stimuli"),
)
DOCS = Path(__file__).parents[1] / "docs"


def update_docs(run: Run) -> None:
    """Replace what stands between this experiment's two markers, and copy its figures."""
    page = DOCS / "reproduction.md"
    block = re.compile(f"(<!-- {run.name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text = block.sub(lambda match: f"{match[1]}\n{run.text}{match[2]}", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    for picture in run.options.out.glob(f"{run.name}*.png"):
        shutil.copy(picture, DOCS / "figures")


def main() -> None:
    options, begin = parse_options(__doc__), time.perf_counter()
    for name in EXPERIMENTS:
        print(f"## {name} (at {time.perf_counter() - begin:.0f} s)\n")
        run = Run(name, options)
        importlib.import_module(name).experiment(run)
        if options.docs:
            update_docs(run)
    print(f"Done in {time.perf_counter() - begin:.0f} s. Tables and figures are in {options.out}.")


if __name__ == "__main__":
    main()
