"""hERG by PINTS' CMA-ES on Myokit's CVODES, after Clerx et al. (2019), until it is as close as mljax.

python with_pints.py TASK.npz SEED
"""

import json
import sys
import time
from pathlib import Path

import myokit
import numpy as np
import pints

sys.path.insert(0, str(Path(__file__).parents[2] / "experiments"))

import herg

_MOST_ITERATIONS = 1500


class Channel(pints.ErrorMeasure):
    """The root mean square over the settled samples."""

    def __init__(self, task: dict[str, np.ndarray]) -> None:
        waves = " + ".join(
            f"{size} * sin({speed} * (t - {herg.WAVES_FROM_MS}))" for size, speed in herg.WAVES
        )
        lines = ["[[model]]", "c.a = 0", "c.r = 1", "[c]", "t = 0 bind time", "level = 0 bind pace"]
        lines += [f"{name} = {value}" for name, value in herg.START.items()]
        lines += [
            f"V = level + if(level == -30, {waves}, 0)",
            "dot(a) = p1 * exp(p2 * V) * (1 - a) - p3 * exp(-p4 * V) * a",
            "dot(r) = p7 * exp(-p8 * V) * (1 - r) - p5 * exp(p6 * V) * r",
            f"I = g * a * r * (V - ({float(task['reversal'])}))",
        ]
        protocol, ends = myokit.Protocol(), [start for start, _ in herg.STEPS[1:]] + [herg.DURATION_MS + 1]
        for (start, level), end in zip(herg.STEPS, ends, strict=True):
            protocol.add_step(level, end - start)
        self.simulation = myokit.Simulation(myokit.parse_model("\n".join(lines)), protocol)
        self.simulation.set_tolerance(1e-8, 1e-8)
        self.times, self.current = herg.DT * np.flatnonzero(task["settled"]), task["current"][task["settled"]]

    def n_parameters(self) -> int:
        return len(herg.START)

    def __call__(self, values: np.ndarray) -> float:
        rates = values[0:8:2] * np.exp(values[1:8:2] * np.array([-80, 80, -80, 80]))
        self.simulation.reset()
        self.simulation.set_state([rates[0] / (rates[0] + rates[1]), rates[3] / (rates[2] + rates[3])])
        for name, value in zip(herg.START, values, strict=True):
            self.simulation.set_constant(f"c.{name}", value)
        try:
            current = self.simulation.run(herg.DURATION_MS, log=["c.I"], log_times=self.times)["c.I"]
        except myokit.SimulationError:
            return np.inf
        return float(np.sqrt(np.mean((np.asarray(current) - self.current) ** 2)))


def main() -> None:
    task = dict(np.load(sys.argv[1]))
    np.random.seed(int(sys.argv[2]))
    error, start = Channel(task), np.array(list(herg.START.values()))
    # A hair above, so that an error which two integrators round differently can still be reached.
    target = 1.0001 * error(task["estimate"])
    search = pints.OptimisationController(
        error,
        start,
        sigma0=start / 2,
        boundaries=pints.RectangularBoundaries(*np.transpose(list(herg.BOUNDS.values()))),
        transformation=pints.LogTransformation(len(start)),
        method=pints.CMAES,
    )
    search.set_threshold(target)
    search.set_max_iterations(_MOST_ITERATIONS)
    search.set_parallel(True)
    search.set_log_to_screen(False)
    begin = time.perf_counter()
    found = search.run()[1]
    seconds = time.perf_counter() - begin
    print(
        json.dumps(
            {"seconds": seconds, "evaluations": search.evaluations(), "error": found, "target": target}
        )
    )


if __name__ == "__main__":
    main()
