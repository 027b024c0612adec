"""Which tuned constants matter? Each is dropped or moved in turn, and real cells are fitted again.

    python experiments/constants.py cell.abf other.nwb

The recordings are as for predictions.py. The first rows change only the seed, and so show what chance does.
"""

import numpy as np
from common import Run
from predictions import kept, parser_for

import mljax
from mljax.objectives.tuning import Tuning, changed

_NO_TOLERANCE = 1e9

# The value at which a constant does nothing. Any other is multiplied by a factor.
DROPPED = {
    **dict.fromkeys(("transient_share", "least_support", "spikes_share"), 0.0),
    **dict.fromkeys(("likeness", "steadiness", "memory"), 0.0),
    **dict.fromkeys(("nearness", "curve_doubt"), 1.0),
    **dict.fromkeys(("interval", "roughness", "level_mV", "peak_mV", "width"), _NO_TOLERANCE),
    **dict.fromkeys(("threshold_mV", "stability", "silence", "most_samples"), _NO_TOLERANCE),
}

HEADINGS = ["Good", "Count error", "Voltage, mV", "Peak, mV", "Width, %", "Threshold, mV", "Coincidence"]


def scores(fits: list[mljax.Fit]) -> list[str]:
    """The mean size of each error over the cells that show it."""

    def mean(values: list[float | None], offset: float = 0.0) -> float:
        return float(np.mean([abs(x - offset) for x in values if x is not None] or [np.nan]))

    def of(key: str) -> list[float | None]:
        return [fit.prediction.summary[key] for fit in fits]

    thresholds = [fit.properties["threshold_mV"] for fit in fits if fit.properties]
    return [
        f"{sum(fit.prediction.grade == 'good' for fit in fits)} of {len(fits)}",
        f"{mean(of('count_error')):.3f}",
        f"{mean(of('voltage_error_mV')):.2f}",
        f"{mean(of('peak_error_mV')):.1f}",
        f"{100 * mean(of('width_ratio'), 1):.0f}",
        f"{mean([x['value'] - x['recorded'] for x in thresholds if x['value'] and x['recorded']]):.1f}",
        f"{mean(of('coincidence')):.2f}",
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--factor", type=float, default=0.5)
    parser.add_argument("--only", nargs="+", default=Tuning._fields, choices=Tuning._fields, metavar="NAME")
    run = Run("constants", options := parser.parse_args())

    def measured(folder: str, seed: int = 0) -> list[str]:
        return scores([kept(path, seed, options.out / folder, options) for path in options.recordings])

    rows = [["", f"seed {seed}", *measured("fits", seed)] for seed in range(options.seeds)]
    for name in options.only:
        value = DROPPED.get(name, options.factor * getattr(Tuning(), name))
        with changed(**{name: value}):
            found = measured(f"{name}={value:g}")
        rows.append([f"`{name}`", "dropped" if name in DROPPED else f"times {options.factor:g}", *found])
    run.table(["Constant", "Change", *HEADINGS], rows)


if __name__ == "__main__":
    main()
