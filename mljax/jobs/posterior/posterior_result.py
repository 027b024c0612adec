"""What `posterior` returns."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from mljax.model.neuron import Neuron
from mljax.presentation import frames
from mljax.presentation.tables import Summary, Table, Title, number, span, summary
from mljax.presentation.tagged_json import stored

if TYPE_CHECKING:
    from arviz import InferenceData


class DrawnParameter(TypedDict):
    median: float
    mean: float
    sd: float
    interval: list[float]


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Posterior(frames.Result):
    """Draws from the posterior of one fit. Its table has a row for each, and it prints as its `summary`.

    Attributes:
        fit: The title of that fit.
        draws: An array of shape (draws,) for each estimated parameter, in its own unit. The draws have equal
            weights, and those of each chain follow one another.
        chains: Their number. The independent draws of a normal law count as one.
        rhat: Each parameter's rank-normalised split R-hat, which is near 1 if the chains agree.
        ess: Each parameter's effective sample size: the lesser of its bulk's and its tails'.
        efficiency: The share of the draws that the particle filter's weights leave, if they were tried.
        model: The neuron.
        seed: Of the random numbers.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the draws.
        notes: How they were made.
    """

    fit: str
    draws: dict[str, np.ndarray]
    chains: int
    rhat: dict[str, float]
    ess: dict[str, float]
    efficiency: float | None
    model: Neuron
    seed: int
    versions: dict[str, str]
    warnings: list[str]
    notes: list[str]

    _also_in_json = ("summary",)

    @property
    def summary(self) -> dict[str, DrawnParameter]:
        """Each parameter's `median`, `mean`, `sd` and 95% `interval`."""
        return {
            name: {
                "median": float(np.median(x)),
                "mean": float(x.mean()),
                "sd": float(x.std()),
                "interval": np.quantile(x, [0.025, 0.975]).tolist(),
            }
            for name, x in self.draws.items()
        }

    def to_arviz(self) -> "InferenceData":
        """The draws by chain, for ArviZ. The few that do not fill all chains equally are left out."""
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about its next release
            import arviz

        each = len(next(iter(self.draws.values()))) // self.chains
        arrays = {name: x[: self.chains * each].reshape(self.chains, each) for name, x in self.draws.items()}
        return arviz.from_dict(arrays if arviz.__version__.startswith("0.") else {"posterior": arrays})

    def columns(self) -> frames.Columns:
        return self.draws


@summary.register
def _shown(posterior: Posterior) -> Summary:
    rows = [
        [
            name,
            number(one["median"]),
            number(one["sd"], 2),
            span(one["interval"]),
            f"{posterior.rhat[name]:.3f}",
            f"{posterior.ess[name]:.0f}",
            posterior.model.unit(name),
        ]
        for name, one in posterior.summary.items()
    ]
    headings = ["", "median", "sd", "95% interval", "R-hat", "effective draws", "unit"]
    return [Title(f"The posterior of {posterior.fit}"), Table(headings, rows, (0, 6))]
