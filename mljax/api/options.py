"""The estimators' options, their defaults, and the paper's preset."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from mljax import choices, limits
from mljax.api import checks
from mljax.errors import OptionError
from mljax.estimation.settings import Estimator, Likelihood, SaemSettings, SearchSettings
from mljax.filters.particle import ParticleSettings
from mljax.model.names import (
    PAPER_FREE,
    PARAMETERS,
    SHAPES,
)


class Options(TypedDict, total=False):
    """Keyword options of `fit`, `study`, `estimate` and `replicate`. None stands for the default."""

    preset: choices.Preset | None
    method: choices.StudyMethod | None
    scheme: choices.Scheme | None
    innovations: choices.Innovations | None
    free: Sequence[str] | None
    bounds: Mapping[str, tuple[float | None, float | None]] | None
    u0: float | None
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
    *("iterations", "burn_in", "gain_exponent", "phi_step"),
)

MIN_RESAMPLES = 10


def stated(options: Options) -> dict[str, Any]:
    given: dict[str, Any] = {
        checks.known_name(k, Options.__annotations__, "option"): v
        for k, v in options.items()
        if v is not None
    }
    if "preset" in given:
        checks.choice(given["preset"], choices.Preset, "preset")
    checks.gate_value(given.get("u0"))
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


def _saem_settings(
    chosen: Mapping[str, Any], free: tuple[str, ...], recorded: bool, has_start: bool
) -> SaemSettings:
    paper = "preset" in chosen
    iterations = checks.whole_number(chosen["iterations"], "The number of iterations", 4, limits.ITERATIONS)
    exponent = checks.finite(chosen["gain_exponent"], "gain_exponent")
    if not 0.5 < exponent <= 1:
        raise OptionError(
            f"SAEM converges only with a gain_exponent above 0.5 and at most 1, not {exponent:g}."
        )
    phi_step = checks.choice(chosen.get("phi_step", "noncentred"), choices.PhiStep, "step for phi")
    if phi_step == "printed" and (
        chosen["scheme"] != "euler" or not set(free) <= {*PAPER_FREE, "V_L", "gain"}
    ):
        raise OptionError(
            "The printed step for phi needs --scheme euler, with V1-V4 and sigma held (--preset paper)."
        )
    guided = chosen["proposal"] == "guided"
    burn_in = chosen.get("burn_in", iterations // 2 if paper or has_start else 0)
    return SaemSettings(
        particle_settings(chosen, 100 if paper or not guided else 32 if recorded else 8),
        iterations,
        checks.whole_number(burn_in, "burn_in", 0, iterations - 2),
        exponent,
        growing_particles=paper,
        paths=1 if paper or not guided else 4 if recorded else 2,
        phi_step=phi_step,
        exact_hessian=paper,
    )


def make_estimator(
    given: Mapping[str, Any], free: tuple[str, ...], *, recorded: bool, has_start: bool = False
) -> Estimator:
    chosen: dict[str, Any] = (
        _SAEM | (_RECORDED if recorded else _SIMULATED) | (_FROM_AFAR if has_start else {})
    )
    chosen |= (_PAPER if "preset" in given else {}) | dict(given)
    method = checks.choice(chosen["method"], choices.Method if recorded else choices.StudyMethod, "method")
    if method != "saem" and (unused := [name for name in _SAEM_ONLY if name in given]):
        raise OptionError(f"{', '.join(unused)}: only SAEM uses this. Add --method saem, or leave it out.")
    if method == "complete":
        if (
            given.get("scheme", "euler") != "euler"
            or given.get("bootstrap")
            or not set(free) <= {*PAPER_FREE, "V_L"}
        ):
            raise OptionError(
                "The complete-data estimator takes the Euler scheme, no bootstrap, and V1-V4 and sigma held."
            )
        if chosen["innovations"] == "student":
            raise OptionError("The complete-data estimator takes Gaussian innovations. Leave out the option.")
        chosen["scheme"] = "euler"
    likelihood = Likelihood(
        checks.choice(chosen["scheme"], choices.Scheme, "scheme"),
        checks.choice(chosen["innovations"], choices.Innovations, "innovations"),
    )
    # With V1-V4 free the likelihood has many local maxima; without, only phi needs a search.
    rugged = bool(set(SHAPES) & set(free))
    usual = (12 if recorded else 4) if rugged else 3 if recorded else 1
    starts = checks.whole_number(chosen.get("starts", usual), "The number of starts", 1, limits.STARTS)
    draws = max((256 if recorded else 64) if rugged else 12, 4 * starts)
    search = SearchSettings(
        draws, starts, 100 if rugged or recorded else 25, prefer_firing=recorded and rugged
    )
    saem = _saem_settings(chosen, free, recorded, has_start) if method == "saem" else None
    return Estimator(method, likelihood, search, saem, climb_first=not (has_start and saem))


def free_parameters(
    requested: Sequence[str] | None, held: Mapping[str, float], default: Sequence[str]
) -> tuple[str, ...]:
    """Unless `requested`, the default set less those given a value.

    Values for all of the paper's eight are a whole model rather than a wish to hold them.
    """
    if requested is None:
        whole_model = set(PAPER_FREE) <= set(held)
        requested = [name for name in default if name not in held or (whole_model and name in PAPER_FREE)]
    if isinstance(requested, str):
        requested = [name.strip() for name in requested.split(",") if name.strip()]
    free = {checks.known_name(name, PARAMETERS, "parameter") for name in requested}
    if not free:
        raise OptionError(
            "No parameter is free. Name at least one with --free, or use `filter` for a likelihood."
        )
    if "C" in free:
        raise OptionError(
            "C cannot be estimated: it only divides the conductances and I, "
            "so the voltage shows their ratios "
            "to C alone. Hold C, and read them as per unit of capacitance."
        )
    if {"V_L", "I"} <= free:
        raise OptionError(
            "V_L and I cannot both be estimated: the voltage shows only g_L * V_L + I. Hold one of the two."
        )
    return tuple(name for name in dict.fromkeys((*PAPER_FREE, *SHAPES, *PARAMETERS)) if name in free)
