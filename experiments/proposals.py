"""The transition proposal against the guided one: the error of the log-likelihood."""

from functools import partial

import jax
import numpy as np
from common import FIRING_TURTLE, TURTLE_START, Run, run_alone

import mljax


def log_likelihoods(
    params: mljax.Parameters, voltage: np.ndarray, runs: int, **options: object
) -> np.ndarray:
    one = partial(mljax.log_likelihood, params, voltage, 0.1, **options)
    return np.asarray(
        jax.jit(jax.vmap(lambda key: one(key=key)))(jax.random.split(jax.random.key(0), runs)), float
    )


def experiment(run: Run) -> None:
    slow, fast = mljax.simulate().voltage, mljax.simulate(FIRING_TURTLE, duration=600, **TURTLE_START).voltage
    cases = [
        ("The paper's cell, Euler", mljax.PAPER, slow, {"scheme": "euler", "u0": 0.2}),
        ("The turtle estimates, Euler", FIRING_TURTLE, fast, {"scheme": "euler", "u0": 0.12}),
        ("The turtle estimates, midpoint", FIRING_TURTLE, fast, {"u0": 0.12}),
    ]
    rows = []
    for name, params, voltage, model in cases[: run.size(3, 1)]:
        reference = log_likelihoods(params, voltage, 8, particles=run.size(4096, 64), **model).mean()
        rows.append([name])
        for proposal, particles in (("transition", 100), ("guided", 8)):
            errors = (
                log_likelihoods(
                    params, voltage, run.size(100, 8), proposal=proposal, particles=particles, **model
                )
                - reference
            )
            rows[-1].append(f"{errors.mean():,.3f} ({errors.std():.3f})")
        rows[-1].append(f"{mljax.log_likelihood(params, voltage, 0.1, **model) - reference:.3f}")
    run.table(
        ["Mean error (sd)", "Transition, 100 particles", "Guided, 8 particles", "Gaussian filter"], rows
    )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
