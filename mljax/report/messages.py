"""What each status means, and what to try."""

from mljax.estimation import status

_EXPLANATIONS = {
    status.OK: ("ok", None),
    status.NO_SPIKE: (
        "unidentified",
        "No complete spike: a subthreshold trace does not identify the conductances. "
        "Use a sweep, a window or a longer trace in which the cell fires.",
    ),
    status.SINGULAR: (
        "unidentified",
        "The information matrix is singular or nearly so: the trace does not determine every free parameter. "
        "Use more spikes, or hold some parameters.",
    ),
    status.NOT_CONVERGED: (
        "not_converged",
        "The estimate was still moving at the last iteration. "
        "Try more starts or iterations, or fewer free parameters.",
    ),
    status.FAILED: (
        "failed",
        "The likelihood is not finite at the estimate. "
        "Check the unit, the time step and the held parameters; the Euler scheme fails at coarse steps.",
    ),
    status.UNCORRECTED: (
        "unidentified",
        "The fitted model fires too rarely for the bootstrap, so the estimate is not corrected. "
        "Use more resamples or a longer trace.",
    ),
}

STATUSES = tuple(_EXPLANATIONS[code][0] for code in sorted(_EXPLANATIONS))


def explain(code: int) -> tuple[str, str | None]:
    """The status's name, and a message unless it is `ok`."""
    return _EXPLANATIONS[int(code)]
