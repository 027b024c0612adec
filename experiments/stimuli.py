"""Does a designed current determine a conductance better than steps or noise of the same duration and range?

    python experiments/stimuli.py cell.abf other.nwb

Each recording is fitted as for predictions.py, and `stimulus` designs a current for some conductances of that fit.
Cells near it are then simulated under each of three currents, and fitted from that sweep alone.
"""

import dataclasses
import warnings

import numpy as np
from common import Run
from predictions import kept, parser_for
from real_intervals import MEASUREMENT_NOISE_MV, known_cell
from scipy import signal

import mljax

STEPS, NOISE_MS = 5, 10.0


def rivals(designed: mljax.Stimulus, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Steps that span the range with pauses between them, and noise whose two sds reach its ends."""
    (low, high), size, keep = designed.current_range, len(designed.current), np.exp(-designed.dt / NOISE_MS)
    number, phase = np.divmod(np.arange(size) * STEPS / size, 1)
    noise = signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=size))
    currents = {
        "Designed": designed.current,
        "Steps": np.where(phase < 0.25, designed.current[0], low + (high - low) * number / (STEPS - 1)),
        "Noise": np.clip((low + high) / 2 + (high - low) / 4 * noise, low, high),
    }
    return {name: np.where(designed.time < 50, designed.current[0], x) for name, x in currents.items()}


def errors(fit: mljax.Fit, designed: mljax.Stimulus, replicates: int) -> dict[str, float]:
    """The root mean square, over the replicates and the chosen conductances, in the logarithm."""
    random, names = np.random.default_rng(0), list(designed.errors)
    truths, found = [known_cell(fit, random) for _ in range(replicates)], {}
    for name, current in rivals(designed, random).items():
        like = mljax.Trace(0 * current, designed.dt, current, current_unit="pA")
        runs = [one.simulate(current=current, dt=designed.dt, seed=k).voltage for k, one in enumerate(truths)]
        traces = [dataclasses.replace(like, voltage=random.normal(x, MEASUREMENT_NOISE_MV)) for x in runs]
        pairs = zip(mljax.fit(traces, model=fit.model, method="tracking"), truths, strict=True)
        found[name] = np.sqrt(
            np.mean([np.log(a.params[x] / b.params[x]) ** 2 for a, b in pairs for x in names])
        )
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--conductances", default="g_M,g_H")
    parser.add_argument("--replicates", type=int, default=6)
    run, rows = Run("stimuli", options := parser.parse_args()), []
    for path in options.recordings:
        fit = kept(path, 0, options.out / "fits", options)
        designed = mljax.stimulus(fit, conductances=options.conductances)
        print(designed, flush=True)
        run.save(mljax.figures(designed)["stimulus"], f"_{path.stem}")
        found = errors(fit, designed, options.replicates)
        rows.append([path.stem, *found.values(), found["Designed"] / found["Steps"]])
    run.table(["Recording", "Designed", "Steps", "Noise", "Designed over steps"], rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
