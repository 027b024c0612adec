"""The estimators' options, their defaults, and the paper's preset."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import jax
import numpy as np

from mljax import choices, limits
from mljax.api import checks, models
from mljax.errors import OptionError
from mljax.estimation.settings import Estimator, SaemSettings, SearchSettings
from mljax.filters.likelihood import Likelihood
from mljax.filters.particle import ParticleSettings
from mljax.model import description, library
from mljax.model.cell import Cell, make_cell
from mljax.model.library.morris_lecar import MORRIS_LECAR, PAPER_FREE
from mljax.model.names import KINETIC, SHAPES
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior
from mljax.model.substeps import filter_substeps
from mljax.workflows.spaces import neuron_of

SCALAR_SEARCH_STEPS = 25


class Options(TypedDict, total=False):
    """Keyword options of `fit`, `study`, `estimate` and `replicate`. None stands for the default."""

    preset: choices.Preset | None
    method: choices.StudyMethod | None
    scheme: choices.Scheme | None
    innovations: choices.Innovations | None
    free: Sequence[str] | None
    bounds: Mapping[str, tuple[float | None, float | None]] | None
    u0: checks.Gates
    starts: int | None
    proposal: choices.Proposal | None
    particles: int | None
    resampler: choices.Resampler | None
    resample_every: int | None
    iterations: int | None
    burn_in: int | None
    gain_exponent: float | None
    phi_step: choices.PhiStep | None
    bootstrap: int | None
    model: models.Model
    measurement_noise: float | Literal["fit"] | None
    priors: Mapping[str, Prior | tuple[float, float]] | None
    gains: Callable[[Any], Any] | None
    substeps: int | None


_SIMULATED: dict[str, Any] = {"method": "saem", "scheme": "midpoint", "innovations": "gaussian"}
_RECORDED: dict[str, Any] = {"method": "direct", "scheme": "midpoint", "innovations": "student"}
_SAEM: dict[str, Any] = {
    "proposal": "guided",
    "resampler": "systematic",
    "iterations": 16,
    "gain_exponent": 1.0,
}
# Not at the Gaussian filter's maximum, SAEM must first travel.
_FROM_AFAR = {"iterations": 60, "gain_exponent": 0.8}
_PAPER = {
    "method": "saem",
    "scheme": "euler",
    "innovations": "gaussian",
    "proposal": "transition",
    "resample_every": 1,
    "iterations": 200,
    "gain_exponent": 0.8,
}
_SAEM_ONLY = (
    *("proposal", "particles", "resampler", "resample_every"),
    *("iterations", "burn_in", "gain_exponent", "phi_step", "gains"),
)

MIN_RESAMPLES = 10


def _priors(priors: Any) -> dict[str, Prior]:
    if not isinstance(priors, Mapping):
        raise OptionError("Priors are given by name, as in priors={'g_K': (36, 5)}.")
    checked = {}
    for name, prior in priors.items():
        pair = isinstance(prior, list | tuple) and len(prior) == 2
        data = dict(zip(("mean", "sd"), prior, strict=True)) if pair else description.as_data(prior)
        checked[name] = description.read_prior(data, f"The prior of {name}")
    return checked


def _gains(schedule: Any, iterations: int) -> tuple[float, ...]:
    """An optax schedule counts from 0. The first gain is always 1: there is nothing yet to average with."""
    if not callable(schedule):
        raise OptionError("gains takes a schedule, such as optax.linear_schedule(1.0, 0.05, 16).")
    with jax.ensure_compile_time_eval():
        gains = tuple(float(schedule(count)) for count in range(iterations))
    if wrong := [gain for gain in gains if not 0 <= gain <= 1 + 1e-6]:
        raise OptionError(f"SAEM's gains must lie from 0 to 1, but the schedule gives {wrong[0]:g}.")
    return (1.0, *gains[1:])


def make_likelihood(
    cell: Cell, scheme: str, innovations: str, *, noisy: bool, dt: Any, substeps: int | None
) -> Likelihood:
    """The scalar filter where it serves, unless `substeps` are asked for. Only the general one needs `dt`."""
    checks.choice(scheme, choices.Scheme, "scheme")
    checks.choice(innovations, choices.Innovations, "innovations")
    if cell.neuron.is_scalar and not noisy and substeps is None:
        return Likelihood(scheme, innovations)
    if scheme == "trapezoid":
        raise OptionError("The trapezoid scheme needs one gate and no measurement noise. Use midpoint.")
    if substeps is not None:
        most = 1 if scheme == "euler" else limits.FILTER_SUBSTEPS
        return Likelihood(
            scheme, innovations, checks.whole_number(substeps, f"substeps of {scheme}", 1, most)
        )
    if scheme == "euler":
        return Likelihood(scheme, innovations, 1)
    if isinstance(dt, jax.core.Tracer):
        raise OptionError(
            "The general filter's substeps follow from dt, which is traced here. Give `substeps`."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(cell)):
        cell = make_cell(cell.neuron, {})
    return Likelihood(scheme, innovations, filter_substeps(cell, float(np.max(np.asarray(dt)))))


def stated(options: Options) -> dict[str, Any]:
    given: dict[str, Any] = {
        checks.known_name(k, Options.__annotations__, "option"): v
        for k, v in options.items()
        if v is not None
    }
    if "preset" in given:
        checks.choice(given["preset"], choices.Preset, "preset")
    # The default neuron goes unnamed, so that its checkpoints keep their names.
    if (neuron := models.neuron(given.pop("model", None))) != library.DEFAULT:
        given["model"] = neuron
    if "u0" in given:
        given["u0"] = checks.first_gates(given["u0"], neuron)
    if not (isinstance(noise := given.get("measurement_noise", "fit"), str) and noise == "fit"):
        given["measurement_noise"] = checks.noise_level(noise)
    if "priors" in given:
        given["priors"] = _priors(given["priors"])
    if given.get("bootstrap"):
        checks.whole_number(
            given["bootstrap"], "The number of bootstrap resamples", MIN_RESAMPLES, limits.RESAMPLES
        )
    return given


def particle_settings(chosen: Mapping[str, Any], particles: int) -> ParticleSettings:
    proposal = checks.choice(chosen["proposal"], choices.Proposal, "proposal")
    return ParticleSettings(
        proposal,
        checks.whole_number(
            chosen.get("particles", particles), "The number of particles", 1, limits.PARTICLES
        ),
        checks.choice(chosen["resampler"], choices.Resampler, "resampler"),
        # Only the guide keeps the weights even enough to skip resampling.
        checks.whole_number(
            chosen.get("resample_every", 20 if proposal == "guided" else 1),
            "resample_every",
            1,
            limits.RESAMPLE_EVERY,
        ),
    )


def _is_the_papers_problem(chosen: Mapping[str, Any], free: tuple[str, ...]) -> bool:
    extras = any(chosen.get(name) for name in ("measurement_noise", "priors", "substeps"))
    return neuron_of(chosen) == MORRIS_LECAR and not extras and set(free) <= {*PAPER_FREE, "V_L"}


def _saem_settings(
    chosen: Mapping[str, Any], free: tuple[str, ...], recorded: bool, has_start: bool, scalar: bool
) -> SaemSettings:
    paper = "preset" in chosen
    iterations = checks.whole_number(chosen["iterations"], "The number of iterations", 4, limits.ITERATIONS)
    exponent = checks.finite(chosen["gain_exponent"], "gain_exponent")
    if not 0.5 < exponent <= 1:
        raise OptionError(
            f"SAEM converges only with a gain_exponent above 0.5 and at most 1, not {exponent:g}."
        )
    phi_step = checks.choice(chosen.get("phi_step", "noncentred"), choices.PhiStep, "step for phi")
    if phi_step == "printed" and (chosen["scheme"] != "euler" or not _is_the_papers_problem(chosen, free)):
        raise OptionError(
            "The printed step for phi needs --scheme euler, on morris-lecar with V1-V4 "
            "and sigma held (--preset paper)."
        )
    guided = chosen["proposal"] == "guided"
    burn_in = chosen.get("burn_in", iterations // 2 if paper or has_start or "gains" in chosen else 0)
    return SaemSettings(
        particle_settings(chosen, 100 if paper or not guided else 32 if recorded else 8),
        iterations,
        checks.whole_number(burn_in, "burn_in", 0, iterations - 2),
        exponent,
        growing_particles=paper,
        paths=1 if paper or not guided else 4 if recorded else 2,
        phi_step=phi_step,
        exact_hessian=paper and scalar,
        gains=_gains(chosen["gains"], iterations) if "gains" in chosen else None,
    )


def _method(
    chosen: Mapping[str, Any], given: Mapping[str, Any], free: tuple[str, ...], recorded: bool
) -> str:
    method = checks.choice(chosen["method"], choices.Method if recorded else choices.StudyMethod, "method")
    if method == "saem" and given.get("measurement_noise"):
        raise OptionError(
            "SAEM cannot serve with measurement noise: the true voltage would be missing data too, and "
            "gamma would hardly move. Use --method direct, without --preset."
        )
    if method != "saem" and (unused := [name for name in _SAEM_ONLY if name in given]):
        raise OptionError(f"{', '.join(unused)}: only SAEM uses this. Add --method saem, or leave it out.")
    if "gains" in given and "gain_exponent" in given:
        raise OptionError("gains replace the rule of gain_exponent. Give one of the two.")
    plain = given.get("scheme", "euler") == "euler" and chosen["innovations"] == "gaussian"
    if method == "complete" and not (
        plain and _is_the_papers_problem(given, free) and not given.get("bootstrap")
    ):
        raise OptionError(
            "The complete-data estimator is the paper's: morris-lecar with V1-V4 and sigma held, the Euler "
            "scheme and Gaussian innovations, and no bootstrap, priors or measurement noise."
        )
    return method


def _search(chosen: Mapping[str, Any], free: tuple[str, ...], recorded: bool, scalar: bool) -> SearchSettings:
    """Free midpoints and scales give many local maxima. With no kinetics free, one start is all."""
    roles = set(map(neuron_of(chosen).role, free))
    rugged, searched = bool(roles & set(SHAPES)), scalar or bool(roles & set(KINETIC))
    usual = (12 if recorded else 4) if rugged else 3 if recorded and searched else 1
    starts = checks.whole_number(chosen.get("starts", usual), "The number of starts", 1, limits.STARTS)
    draws = max((256 if recorded else 64) if rugged else 12, 4 * starts) if searched else starts
    steps = 100 if rugged or recorded else SCALAR_SEARCH_STEPS if scalar else 60
    return SearchSettings(draws, starts, steps, prefer_firing=recorded and rugged)


def make_estimator(
    given: Mapping[str, Any],
    free: tuple[str, ...],
    cell: Cell,
    dt: Any,
    *,
    recorded: bool,
    has_start: bool = False,
) -> Estimator:
    noisy = bool(given.get("measurement_noise"))
    chosen: dict[str, Any] = (
        _SAEM | (_RECORDED if recorded else _SIMULATED) | (_FROM_AFAR if has_start else {})
    )
    chosen |= ({"method": "direct"} if noisy else {}) | (_PAPER if "preset" in given else {}) | dict(given)
    method = _method(chosen, given, free, recorded)
    scheme = "euler" if method == "complete" else chosen["scheme"]
    likelihood = make_likelihood(
        cell, scheme, chosen["innovations"], noisy=noisy, dt=dt, substeps=given.get("substeps")
    )
    scalar = likelihood.substeps is None
    saem = _saem_settings(chosen, free, recorded, has_start, scalar) if method == "saem" else None
    search = _search(chosen, free, recorded, scalar)
    return Estimator(method, likelihood, search, saem, climb_first=not (has_start and saem))


def _refuse_twins(neuron: Neuron, free: set[str], given: Mapping[str, Any]) -> None:
    """Parameters that no trace can tell apart."""
    if "C" in free:
        raise OptionError(
            "C cannot be estimated: it only divides the conductances and I, so the voltage shows their "
            "ratios to C alone. Hold C, and read them as per unit of capacitance."
        )
    leak = neuron.leak
    if {leak.reversal, "I"} <= free and all(
        one.reversal != leak.reversal for one in neuron.channels.values()
    ):
        pair = str(leak.reversal), "I"
        if not any(name in given.get("priors", {}) or neuron.parameter(name).prior for name in pair):
            raise OptionError(
                f"{leak.reversal} and I cannot both be estimated: the voltage shows only "
                f"{leak.conductance} * {leak.reversal} + I. Hold one of the two, or give it a prior."
            )


def free_parameters(
    given: Mapping[str, Any], held: Mapping[str, float], *, recorded: bool = False
) -> tuple[str, ...]:
    """Unless they are named, the usual set less those given a value.

    Values for all of the neuron's own `free` are a whole model rather than a wish to hold them.
    """
    neuron, requested = neuron_of(given), given.get("free")
    if requested is None:
        usual = (
            library.habits_of(neuron).recorded_free() if recorded and "preset" not in given else neuron.free
        )
        whole_model = set(neuron.free) <= set(held)
        requested = [name for name in usual if name not in held or (whole_model and name in neuron.free)]
    if isinstance(requested, str):
        requested = [name.strip() for name in requested.split(",") if name.strip()]
    free = {checks.known_name(name, neuron.parameters, "parameter") for name in requested}
    if not free:
        raise OptionError(
            "No parameter is free. Name at least one with --free, or use `filter` for a likelihood."
        )
    _refuse_twins(neuron, free, given)
    return neuron.in_order(list(free))
