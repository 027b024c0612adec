"""Theorem 2: the Euler error falls with the step. The second-order schemes' falls with its square."""

import jax
import numpy as np
from common import BLUE, FIRING_TURTLE, GREEN, ORANGE, TURTLE_START, Run, new_figure, run_alone, slope

import mljax

INTERVAL_MS = 0.5
MEASURED = ("g_Ca", "g_K", "V_K", "V_Ca", "phi")


def density(substeps: int, paths: int) -> np.ndarray:
    """Of the paper's cell's voltage after one interval of `substeps` Euler steps, early in a spike."""
    rng, dt = np.random.default_rng(0), INTERVAL_MS / substeps
    step = jax.jit(lambda v, u: mljax.euler_transition(mljax.PAPER, v, u, dt))
    law = step(np.zeros(paths), np.full(paths, 0.1))
    for _ in range(substeps - 1):
        law = step(*(one.mean + one.variance**0.5 * rng.standard_normal(paths) for one in law[:2]))
    return np.array([np.exp(law.voltage.log_density(v)).mean() for v in np.linspace(4, 14, 51)])


def estimation_errors(scheme: str, strides: list[int]) -> list[float]:
    """On a nearly noiseless fast cell, so that what is left is the scheme's bias."""
    truth = FIRING_TURTLE.replace(I=-60.0, gamma=0.02, sigma=0.001)
    voltage = mljax.simulate(truth, duration=60, dt=0.01, substeps=10, **TURTLE_START).voltage
    errors = []
    for stride in strides:
        found = mljax.estimate(
            jax.random.key(0), voltage[::stride], 0.01 * stride, truth, method="direct", scheme=scheme
        )
        errors.append(
            float(np.sqrt(np.mean([(found.params[name] / truth[name] - 1) ** 2 for name in MEASURED])))
        )
    return errors


def experiment(run: Run) -> None:
    figure, paths = new_figure(3.4), run.size(1_000_000, 10_000)
    left, right = figure.subplots(1, 2)
    substeps, reference = [2, 4, 8], density(128, paths)
    gaps = [np.abs(density(count, paths) - reference).max() for count in substeps]
    steps = [INTERVAL_MS / count for count in substeps]
    rows = [["Transition density, Euler", slope(steps, gaps), 1]]
    left.loglog(steps, gaps, "o-", color=ORANGE, label=f"euler: slope {rows[0][1]:.2f}")
    left.set(xlabel="Euler step (ms)", ylabel="largest error of the density (1/mV)")
    strides = run.size([2, 3, 4], [2, 4])
    for scheme, order, colour in [("euler", 1, ORANGE), ("midpoint", 2, BLUE), ("trapezoid", 2, GREEN)][
        : run.size(3, 2)
    ]:
        steps, errors = [0.01 * stride for stride in strides], estimation_errors(scheme, strides)
        rows.append([f"Estimates, {scheme}", slope(steps, errors), order])
        right.loglog(steps, errors, "o-", color=colour, label=f"{scheme}: slope {rows[-1][1]:.2f}")
    right.set(xlabel="sampling step (ms)", ylabel="relative RMS error of the estimates")
    for axis in (left, right):
        axis.legend(frameon=False)
        axis.set_xticks(axis.lines[0].get_xdata(), [f"{x:g}" for x in axis.lines[0].get_xdata()])
        axis.set_xticks([], minor=True)
    run.save(figure)
    run.table(["Error of", "Fitted slope", "Order in theory"], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
