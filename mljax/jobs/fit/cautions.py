"""The warnings and notes that a fit deserves, and what to try."""

from collections.abc import Iterator

from mljax.jobs.fitted.fit_result import Fit
from mljax.model import library
from mljax.model.roles import ROLES

UNMODELLED_NOISE = (
    "Successive residuals undo each other, which points to measurement noise. Left out of the model, it "
    "inflates gamma and biases the other estimates. Add --measurement-noise fit (measurement_noise='fit')."
)


def _does_not_fire(fit: Fit, misses: list[str]) -> str:
    remedy = "Try --match-firing"
    if fit.settings.get("match_firing"):
        remedy = "No nearby model does; try " + (
            "other sweeps" if len(fit.traces) > 1 else "a window of steadier firing"
        )
    if fit.model == library.DEFAULT:
        remedy += ", or --model adaptive, which has the channels that a real cell needs"
    return f"The model does not fire like the recording: it misses the {', '.join(misses)}. {remedy}."


def undetermined(fit: Fit, remedy: str) -> Iterator[str]:
    if fit.on_bound:
        yield (
            f"On a bound: {', '.join(fit.on_bound)}. The bound sets such a value, not the data, and its "
            "standard error does not have the usual meaning. Change bounds with --bound NAME=LOW:HIGH."
        )
    if fit.on_prior:
        yield f"Set mainly by the prior, not by the data: {', '.join(fit.on_prior)}."
    values, conductances = fit.params.to_dict(), fit.model.with_role("conductance")
    positive = [name for name in fit.free if name in conductances or ROLES[fit.model.role(name)].logged]
    positive = [name for name in positive if name not in (*fit.on_bound, *fit.on_prior * bool(fit.clamp))]
    if vague := [name for name in positive if fit.se[name] > abs(values[name])]:
        yield f"Barely determined by this trace: {', '.join(vague)}. {remedy}, or hold them."


def cautions(fit: Fit, misses: list[str], *, uncorrected: bool) -> Iterator[str]:
    """`misses` are the features of firing that the fit gets wrong."""
    if not fit.residual_tests:  # the rest is about a likelihood's estimates
        yield from [_does_not_fire(fit, misses)] if misses else []
        return
    values, tests = fit.params.to_dict(), fit.residual_tests
    if lost := fit.log_likelihood_given_up:
        samples = sum(len(trace.voltage) - 1 for trace in fit.traces)
        yield (
            f"The matched model is not a maximum-likelihood estimate: it gives up {lost:.1f} in "
            f"log-likelihood ({lost / samples:.2g} per sample). The standard errors and intervals belong "
            "to the maximum."
        )
    if misses:
        yield _does_not_fire(fit, misses)
    if tests.get("rejected"):
        yield (
            f"The residuals reject the model (autocorrelation {tests['autocorrelation']:.2f}, excess "
            f"kurtosis {tests['excess_kurtosis']:.1f}), so the standard errors are robust (sandwich) ones."
        )
    yield from undetermined(fit, "Use more spikes")
    conductances = fit.model.with_role("conductance")
    if negative := [name for name in conductances if values[name] < 0]:
        yield f"Negative conductance: {', '.join(negative)}. Fit without --preset paper to bound it."
    if uncorrected:
        yield "Too few bootstrap resamples fired and converged, so the estimates are not corrected."
    elif fit.settings["bootstrap"] and tests.get("rejected"):
        yield "The bootstrap draws from a model that the residuals reject, so trust its correction little."


def ran_away(names: list[str]) -> str:
    return (
        f"{', '.join(names)} ran to the upper bound, 1,000 times the model's value, so this model does not "
        "describe the recording. Fit a real cell under steps of current with --method tracking, or with "
        "--model adaptive. If the value is right, change it in the model."
    )


def left_open(names: list[str]) -> str:
    return (
        f"Without a spike, this trace does not determine {', '.join(names)}. Hold them to estimate the rest."
    )


def left_out(names: list[str]) -> str:
    return f"Left out, since the fitted sweeps give no support: {', '.join(names)}."


def assumed(assumptions: list[str], names: list[str]) -> str:
    what = {
        "fi-curve": "the rheobase and the counts between the fitted steps rest partly on the prior fi-curve",
        "no-block": "the firing beyond the fitted currents rests on the prior no-block",
    }
    also = f" The estimates of {', '.join(names)} owe most of their precision to that." if names else ""
    return f"Assumed (--assume): {', and '.join(what[name] for name in assumptions)}.{also}"
