"""Proposition 1: the filter's error falls as the inverse square root of the number of particles."""

import numpy as np
from common import BLUE, GREY, Run, new_figure, run_alone, slope

import mljax


def experiment(run: Run) -> None:
    voltage, counts = mljax.simulate().voltage, run.size([32, 64, 128, 256, 512], [16, 64])

    def filtered_mean(particles: int, seed: int) -> np.ndarray:
        options = {"dt": 0.1, "u0": 0.2, "scheme": "euler", "proposal": "transition"}
        return mljax.filter(voltage, mljax.PAPER, particles=particles, seed=seed, **options).filtered.mean

    seeds = range(run.size(16, 2))
    reference = np.mean([filtered_mean(run.size(4096, 64), 1000 + seed) for seed in seeds[:3]], axis=0)
    errors = [
        np.sqrt(np.mean([(filtered_mean(count, seed) - reference) ** 2 for seed in seeds]))
        for count in counts
    ]
    figure = new_figure(3)
    axis = figure.subplots()
    axis.loglog(counts, errors, "o-", color=BLUE, label=f"measured: slope {slope(counts, errors):.2f}")
    axis.loglog(
        counts, errors[0] * np.sqrt(counts[0] / np.array(counts)), "--", color=GREY, label="slope -1/2"
    )
    axis.set(xlabel="particles K", ylabel="RMS error of the filtered mean")
    axis.legend(frameon=False)
    run.save(figure)
    run.say(
        f"Fitted slope: {slope(counts, errors):.2f}, over K = {counts[0]} to {counts[-1]}; "
        "the theory gives -0.5."
    )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
