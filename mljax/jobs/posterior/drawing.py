"""Draw from the posteriors of fits, with those of one shape in one batch."""

import logging
import warnings
from collections.abc import Sequence
from typing import TypedDict, Unpack, overload

import numpy as np
from jax import Array

from mljax import checks, limits
from mljax.batch import calls
from mljax.batch.mapping import Task
from mljax.batch.padding import join_sweeps, working_dtype
from mljax.errors import InputError, OptionError
from mljax.jobs.fitted import validity
from mljax.jobs.fitted.fit_result import Fit, cell_of, law_of, likelihood_of, problem_of
from mljax.jobs.fitted.fit_tables import fit_title
from mljax.jobs.posterior.posterior_result import Posterior
from mljax.methods.catalogue import has_likelihood
from mljax.methods.sampled import chain_bytes
from mljax.objectives.space import Space
from mljax.provenance import library_versions
from mljax.solvers import sampler

_log = logging.getLogger("mljax")

_HIGHEST_RHAT, _LEAST_ESS = 1.05, 100

_REJECTED = (
    "The residuals reject this model, and a posterior takes it as true. Its intervals are then too narrow: "
    "prefer the fit's robust ones."
)


def _covariance(fit: Fit, space: Space, top: Array) -> np.ndarray:
    """Of positions. A fit of an earlier release kept only the variances of its auxiliary values."""
    if fit.joint_covariance:
        own = np.array([fit.joint_covariance[name] for name in space.free])
    else:
        own = np.diag([fit.se.get(name) or fit.auxiliary[name]["se"] for name in space.free]) ** 2
        own[: len(fit.free), : len(fit.free)] = fit.covariance
    slopes = np.where(space.logged, space.values(top), 1)
    if not np.isfinite(own).all():
        raise InputError(f"{fit_title(fit)}: this fit has no curvature to start from. {fit.message}")
    return (own / slopes / slopes[:, None]).astype(working_dtype())


def _call(fit: Fit, sampling: sampler.Sampling, key: np.ndarray) -> calls.Call[sampler.Drawn]:
    (space, top), likelihood = problem_of(fit), likelihood_of(fit)
    series = join_sweeps(fit.traces, fit.settings["u0"], sum(len(trace.voltage) for trace in fit.traces))
    needed = chain_bytes(likelihood, space, len(series.dt), sampling.chains)
    limits.require_within(
        needed, limits.WORKING_BYTES, "bytes of working memory", "Use fewer chains, or a shorter trace"
    )
    limits.require_particle_steps(sampling.draws * sampling.particles * len(series.dt))
    task = Task.of(sampler.draw, likelihood=likelihood, sampling=sampling, is_one_sweep=len(fit.traces) == 1)
    return calls.Call(task, (top, _covariance(fit, space, top), space, series, key), needed)


def _of_normal_law(fit: Fit, count: int, seed: int) -> Posterior:
    if not fit.joint_covariance:
        raise InputError(
            f"{fit_title(fit)}: an earlier release made this fit, and kept no posterior. Fit it again."
        )
    # Only one of each opposite pair, so that they are independent.
    draws = {name: x[::2] for name, x in law_of(fit).draws(2 * count, seed).items()}
    return Posterior(
        fit=fit_title(fit),
        draws=draws,
        chains=1,
        rhat=dict.fromkeys(draws, 1.0),
        ess=dict.fromkeys(draws, float(count)),
        efficiency=None,
        model=fit.model,
        seed=seed,
        versions=library_versions(),
        warnings=validity.status_warnings(fit),
        notes=["Independent draws from the normal law that gave the fit's own intervals."],
    )


def _of_chains(fit: Fit, drawn: sampler.Drawn, sampling: sampler.Sampling, seed: int) -> Posterior:
    space = problem_of(fit)[0]
    rhat, ess = (dict(zip(space.free, x.tolist(), strict=True)) for x in (drawn.rhat, drawn.ess))
    doubts = [_REJECTED] * bool(fit.residual_tests.get("rejected"))
    least = min(_LEAST_ESS, sampling.draws / 4)
    if poor := [name for name in space.free if not (rhat[name] < _HIGHEST_RHAT and ess[name] >= least)]:
        doubts.append(
            f"The chains have not settled in {', '.join(poor)}: R-hat is above {_HIGHEST_RHAT}, or under "
            f"{least:.0f} draws are effective. Ask for more --draws and --warm-up, or give priors to the fit."
        )
    notes = [f"{sampling.chains} chains of Hamiltonian Monte Carlo, on the Gaussian filter's likelihood."]
    if sampling.particles and drawn.efficiency < sampler.LEAST_EFFICIENCY:
        doubts.append(
            "The particle filter's weights are too uneven to correct the draws, so they are the Gaussian "
            "filter's. Use more --particles; with Student-t noise the two filters can differ for good."
        )
    elif sampling.particles:
        notes.append(
            f"Resampled by the particle filter's weights, which leave {drawn.efficiency:.0%} of the draws."
        )
    if flat := [name for name in space.free if name not in fit.priors]:
        notes.append(
            f"Without a prior of their own, these have a flat one within their bounds: {', '.join(flat)}."
        )
    return Posterior(
        fit=fit_title(fit),
        draws=dict(zip(space.free, np.asarray(space.values(drawn.positions), float).T, strict=True)),
        chains=sampling.chains,
        rhat=rhat,
        ess=ess,
        efficiency=float(drawn.efficiency) if sampling.particles else None,
        model=fit.model,
        seed=seed,
        versions=library_versions(),
        warnings=doubts,
        notes=notes,
    )


class _SamplingKeywords(TypedDict, total=False):
    draws: int
    chains: int
    warm_up: int
    particles: int
    seed: int
    memory_mib: float | None


@overload
def posterior(fit: Fit, **keywords: Unpack[_SamplingKeywords]) -> Posterior: ...
@overload
def posterior(fit: Sequence[Fit], **keywords: Unpack[_SamplingKeywords]) -> list[Posterior]: ...
def posterior(
    fit: Fit | Sequence[Fit],
    *,
    draws: int = 4000,
    chains: int = 16,
    warm_up: int = 150,
    particles: int = 32,
    seed: int = 0,
    memory_mib: float | None = None,
) -> Posterior | list[Posterior]:
    """Draw from the posterior of a fit's parameters, under the priors and bounds that it was made with.

    A likelihood fit is sampled by many chains side by side. A fit by "tracking", or in voltage clamp, has a
    normal law already.

    Args:
        fit: A `Fit`. A list of them is sampled in batches over all devices, and gives a list.
        draws: Their number, from all chains together.
        chains: Their number, from 4.
        warm_up: The iterations in which the chains tune themselves, and which are not kept.
        particles: Of the particle filter that corrects the Gaussian one. With 0, nothing is corrected.
        seed: Of the random numbers. Each place in a list has a stream of its own.
        memory_mib: The working memory for a chunk of fits, in MiB.
    """
    fits = list(fit) if isinstance(fit, Sequence) else [fit]
    if not fits or not all(isinstance(one, Fit) for one in fits):
        raise OptionError("posterior takes a Fit or a list of them, as `fit` or `load` returns it.")
    sampling = sampler.Sampling(
        checks.whole_number(
            draws,
            "The number of draws",
            checks.whole_number(chains, "The number of chains", 4, limits.CHAINS),
            limits.DRAWS,
        ),
        chains,
        checks.whole_number(warm_up, "The warm-up", 10, limits.ITERATIONS),
        checks.whole_number(particles, "The number of particles", 0, limits.PARTICLES),
    )
    limits.require_within(
        len(fits) * draws * len(fits[0].free), limits.RETURNED_VALUES, "values", "Ask for fewer draws"
    )
    checks.memory_budget(memory_mib)
    seed, found = checks.seed(seed), dict[int, Posterior]()
    for k, one in enumerate(fits):
        cell_of(one)  # which refuses a failed fit
        if not has_likelihood(one.settings):
            found[k] = _of_normal_law(one, draws, seed)
    keys = np.random.SeedSequence(seed).generate_state(2 * len(fits)).reshape(-1, 2)
    waiting = {k: _call(one, sampling, keys[k]) for k, one in enumerate(fits) if k not in found}
    order = sorted(waiting, key=lambda k: str(waiting[k].shape))
    _log.info("Drawing from the posterior")
    for k, drawn in zip(order, calls.results(map(waiting.__getitem__, order), memory_mib), strict=True):
        found[k] = _of_chains(fits[k], drawn, sampling, seed)
    for warning in dict.fromkeys(warning for one in found.values() for warning in one.warnings):
        warnings.warn(warning, stacklevel=2)
    return found[0] if isinstance(fit, Fit) else [found[k] for k in range(len(fits))]
