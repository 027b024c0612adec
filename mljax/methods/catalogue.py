"""What a stored result says of its method. There is no JAX here, so that tables can ask."""

from typing import Literal, NamedTuple, NotRequired, TypedDict

from mljax.errors import OptionError


class Settings(TypedDict):
    """How a fit or a study was estimated. The reference describes each option."""

    preset: str | None
    u0: float | tuple[float, ...] | None
    bootstrap: int
    measurement_noise: NotRequired[float | Literal["fit"] | None]
    scheme: str
    innovations: str
    substeps: NotRequired[int | None]
    tracking: NotRequired[bool | None]
    assume: NotRequired[list[str]]
    subtracted: NotRequired[bool]
    settling: NotRequired[float]
    method: str
    search: dict[str, int]
    saem: dict[str, object] | None
    climb_first: bool
    match_firing: NotRequired[bool]
    landmarks: NotRequired[dict[str, float]]


class Wording(NamedTuple):
    """What results say of a method. Braces stand for a fit's own words."""

    title: str
    errors: str = " Standard errors by {errors}. Log-likelihood {height}."
    fires: tuple[str, str] = "The fit converged, and the model fires like the recording.", "good"
    does_not_fire: str = "The model does not fire like the recording, although the fit converged."
    effects: str = (
        "Effects on parameters hold only within this model: a change in what it lacks, or takes as common to "
        "all cells, shows up in the parameters that may vary."
    )
    first_stage: str = "max. lik."


_LIKELIHOOD = ", {scheme} scheme, {noise} innovations"
UNTESTED = "No sweep was held out, so its predictions are untested."
_WORDINGS = {
    "saem": Wording(f"SAEM{_LIKELIHOOD}"),
    "direct": Wording(f"direct maximisation of the Gaussian filter's likelihood{_LIKELIHOOD}"),
    "complete": Wording(f"V and U observed{_LIKELIHOOD}"),
    "posterior": Wording(f"the posterior's median{_LIKELIHOOD}"),
    "clamp": Wording(
        "least squares on the clamp's current",
        " The standard errors allow for correlated residuals.",
    ),
    "tracking": Wording(
        "the tracking filter under priors",
        "",
        (f"The model fires like the recording. {UNTESTED}", "fair"),
        f"The model does not fire like the recording. {UNTESTED}",
        "Effects on parameters hold only within this model. Its channels stand for the cell's, so a "
        "conductance that differs is a lead for an experiment, and no pharmacological finding.",
        "voltage alone",
    ),
}


def wording(settings: Settings) -> Wording:
    return _WORDINGS["tracking" if settings.get("tracking") else settings["method"]]


def describe(settings: Settings) -> str:
    noise = "Student-t" if settings["innovations"] == "student" else "Gaussian"
    title = wording(settings).title.format(scheme=settings["scheme"].replace("euler", "Euler"), noise=noise)
    # A fit of an earlier release names no assumptions, and made its match afterwards.
    match = ", with a term for the firing" if "assume" in settings else ", then a match of the firing"
    return title + match * bool(settings.get("match_firing"))


def options_of(settings: Settings) -> dict[str, object]:
    """Those under which another fit's parameters mean the same."""
    if settings["method"] == "clamp":
        return {"method": "clamp", "subtracted": settings["subtracted"], "settling": settings.get("settling")}
    names = () if settings.get("tracking") else ("scheme", "innovations", "measurement_noise")
    return {name: settings.get(name) for name in (*names, "method")}


def has_likelihood(settings: Settings) -> bool:
    """The other methods weigh their residuals, and give their posterior as a normal law."""
    return not (settings.get("tracking") or settings["method"] == "clamp")


def require_profiles(settings: Settings) -> None:
    if not has_likelihood(settings):
        what = "The tracking filter" if settings.get("tracking") else "A fit in voltage clamp"
        raise OptionError(
            f"{what} has no true likelihood to profile. `on_prior` lists what the data leave open."
        )
