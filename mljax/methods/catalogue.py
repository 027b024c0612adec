"""What a stored result says of its method. There is no JAX here, so that tables can ask."""

from typing import Literal, NotRequired, TypedDict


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
    method: str
    search: dict[str, int]
    saem: dict[str, object] | None
    climb_first: bool
    match_firing: NotRequired[bool]
    landmarks: NotRequired[dict[str, float]]


_TITLES = {
    "saem": "SAEM",
    "direct": "direct maximisation of the Gaussian filter's likelihood",
    "complete": "V and U observed",
}


def has_likelihood(settings: Settings) -> bool:
    """Without the model's own likelihood there are no profiles, residual tests or smoothed gates."""
    return not settings.get("tracking")


def describe(settings: Settings) -> str:
    match = ", then a match of the firing" * bool(settings.get("match_firing"))
    if not has_likelihood(settings):
        return f"the tracking filter under priors{match}"
    noise = "Student-t" if settings["innovations"] == "student" else "Gaussian"
    scheme = settings["scheme"].replace("euler", "Euler")
    return f"{_TITLES[settings['method']]}, {scheme} scheme, {noise} innovations{match}"
