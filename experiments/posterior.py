"""Is `posterior` right? Against a long random walk, and by simulation-based calibration."""

import warnings

import jax
import numpy as np
from common import BLUE, FREE, Run, new_figure, run_alone
from scipy import stats

import mljax

DT = 0.1
LOGGED = np.array([name not in ("V_K", "V_Ca", "I") for name in FREE])

# Normal priors around the paper's values, of the logarithm where the parameter is positive.
SD = np.array([0.3, 0.3, 0.3, 0.1, 10.0, 0.3, 10.0, 1.0])
USUAL = np.array([mljax.PAPER[name] for name in FREE])
CENTRE = np.where(LOGGED, np.log(np.abs(USUAL)), USUAL)

SHARES = (0.025, 0.25, 0.5, 0.75, 0.975)
BINS = 10


def values_at(points: np.ndarray) -> dict[str, jax.Array]:
    """By name. The last axis of `points` runs over the parameters."""
    return {name: jax.numpy.exp(x) if log else x for name, x, log in zip(FREE, points.T, LOGGED, strict=True)}


def posteriors(voltages: list[np.ndarray], **options: int) -> list[mljax.Posterior]:
    priors = {
        name: mljax.Prior(mean, sd, log=bool(log))
        for name, mean, sd, log in zip(FREE, USUAL, SD, LOGGED, strict=True)
    }
    # The usual bounds come from the trace, and would cut these priors.
    bounds = {"V_K": (-200, 0), "V_Ca": (0, 250)}
    settings = {"params": mljax.PAPER, "innovations": "gaussian", "thin": 1, "u0": 0.2, "bounds": bounds}
    with warnings.catch_warnings(action="ignore"):  # silent traces are meant to be among them
        return mljax.posterior(mljax.fit(voltages, dt=DT, free=FREE, priors=priors, **settings), **options)


def random_walk(voltage: np.ndarray, steps: int, walkers: int = 64) -> dict[str, np.ndarray]:
    """Metropolis from the prior, which knows nothing of the fit. The first half tunes its steps."""

    @jax.jit
    @jax.vmap
    def height(point: np.ndarray) -> jax.Array:
        likelihood = mljax.log_likelihood(values_at(point), voltage, DT, u0=0.2)
        return likelihood - (((point - CENTRE) / SD) ** 2).sum() / 2

    rng, size = np.random.default_rng(0), (walkers, len(FREE))
    points, root = CENTRE + SD * rng.normal(size=size), np.diag(SD / 20)
    heights, path = np.asarray(height(points)), []
    for step in range(steps):
        trials = points + rng.normal(size=size) @ root.T
        found = np.asarray(height(trials))
        accepted = found - heights > -rng.exponential(size=walkers)
        points, heights = np.where(accepted[:, None], trials, points), np.where(accepted, found, heights)
        path.append(points)
        if step % 100 == 99 and step < steps // 2:
            root = 2 * np.linalg.cholesky(np.cov(np.concatenate(path[-50:]).T) / len(FREE))
    return {name: np.asarray(x) for name, x in values_at(np.concatenate(path[steps // 2 :])).items()}


def against_a_random_walk(run: Run) -> None:
    duration, rows = run.size(200, 20), []
    cases = {"Firing": {}, "Silent": {"I": 3.0}}
    voltages = [mljax.simulate(x, duration=duration, v0=-40.0 if x else None).voltage for x in cases.values()]
    drawn = posteriors(voltages, **run.size({}, {"draws": 40, "chains": 4, "warm_up": 10}))
    for case, voltage, found in zip(cases, voltages, drawn, strict=True):
        walk = random_walk(voltage, run.size(8000, 4))
        apart = [
            np.abs(np.quantile(found.draws[name], SHARES) - np.quantile(walk[name], SHARES)).max()
            / walk[name].std()
            for name in FREE
        ]
        worst = f"{max(found.rhat.values()):.3f}", f"{min(found.ess.values()):.0f}"
        rows.append([case, f"{max(apart):.2f}", *worst, f"{found.efficiency:.0%}"])
    run.table(["Trace", "Largest difference, in sd", "R-hat", "Effective draws", "Weights' efficiency"], rows)


def calibration(run: Run) -> None:
    """If the truth is drawn from the prior, its rank among the posterior's draws is uniform."""
    points = CENTRE + SD * np.random.default_rng(1).normal(size=(run.size(200, 2), len(FREE)))
    truths = [{name: float(x) for name, x in values_at(point).items()} for point in points]
    voltages = [mljax.simulate(x, duration=run.size(100, 20), seed=k).voltage for k, x in enumerate(truths)]
    drawn = posteriors(
        voltages, **run.size({"draws": 400, "chains": 8}, {"draws": 40, "chains": 4, "warm_up": 10})
    )
    figure, chance, held = new_figure(3.4), [], []
    for axis, name in zip(figure.subplots(2, 4, sharex=True, sharey=True).flat, FREE, strict=True):
        ranks = np.array(
            [np.mean(x.draws[name] < truth[name]) for x, truth in zip(drawn, truths, strict=True)]
        )
        counts = axis.hist(ranks, BINS, range=(0, 1), color=BLUE)[0]
        axis.axhspan(*stats.binom.interval(0.99, len(ranks), 1 / BINS), color="#eeeeee", zorder=0)
        axis.set_title(name, fontsize="medium")
        chance.append(f"{stats.chisquare(counts).pvalue:.2f}")
        held.append(f"{100 * np.mean(np.abs(ranks - 0.5) < 0.475):.0f}")
    figure.supxlabel("the share of the draws below the truth", fontsize="medium")
    figure.supylabel("datasets", fontsize="medium")
    run.save(figure)
    run.table(["", *FREE], [["p of uniform ranks", *chance], ["Coverage, %", *held]])
    run.say(f"Of the {len(drawn)} posteriors, {sum(bool(x.warnings) for x in drawn)} came with a warning.")


def experiment(run: Run) -> None:
    against_a_random_walk(run)
    calibration(run)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
