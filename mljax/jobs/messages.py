"""What each status means, and the warnings about checkpoints."""

from mljax.solvers import status

_EXPLANATIONS = {
    status.OK: ("ok", None),
    status.NO_SPIKE: (
        "unidentified",
        "No complete spike: a subthreshold trace does not identify the conductances. "
        "Use a sweep, a window or a longer trace in which the cell fires; in a study, raise I.",
    ),
    status.SINGULAR: (
        "unidentified",
        "The information matrix is singular or nearly so: the trace does not determine every free parameter. "
        "Use more spikes or a wider range of commands, or hold some parameters.",
    ),
    status.NOT_CONVERGED: (
        "not_converged",
        "The estimate was still moving at the last iteration. "
        "Try more starts or iterations, or fewer free parameters.",
    ),
    status.FAILED: (
        "failed",
        "The likelihood or its curvature is not finite at the estimate. "
        "Check the units, the time step and the held parameters.",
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


def other_code(what: str, difference: str) -> str:
    return (
        f"{what} from a checkpoint that other code computed ({difference}), and may differ from what this "
        "code would give. To compute afresh, empty the checkpoint folder."
    )


def unknown_neuron(what: str) -> str:
    return (
        f"{what} from a checkpoint of an earlier release, which cannot show its neuron. If the model's "
        "formulas or its temperature have changed since, the numbers are those of the old model. Unless you "
        "are sure, empty the checkpoint folder and run this again."
    )


def biased(names: list[str], worst: float) -> str:
    return (
        f"The estimates of {', '.join(names)} are biased, by up to {worst:.2g} standard errors, so their "
        "intervals miss the truth. The time step may be too coarse for this neuron: use a smaller --dt, or "
        "more --substeps."
    )
