"""What a study of simulated experiments returns."""

import math
from dataclasses import dataclass, fields

import numpy as np

from mljax.methods.catalogue import Settings
from mljax.model.formats.plain_data import Data
from mljax.model.neuron import Neuron
from mljax.results import frames, population_tables, terminal
from mljax.results.fields import ExperimentRecord, PowerOfTest
from mljax.results.plain import plain


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Power(frames.Tabular):
    """The simulated repeats of one experiment. Its table has a row for each, and it prints as its `summary`.

    Attributes:
        design: The `Experiment` that was simulated, as plain data.
        vary: The parameters whose effects were tested.
        logged: Those of them whose effects and spreads are of the logarithm.
        status: Of each repeat, as for a `Population`.
        effects: The estimated effects, of shape (replicates, vary).
        se: Their standard errors, of the same shape.
        interval: Their 95% intervals, of shape (replicates, vary, 2).
        p: Their p-values, which are not adjusted.
        spread: The estimated standard deviations between the cells of one animal.
        animal_spread: And between animals.
        model: The neuron.
        settings: The method and its options.
        seed: Of the random numbers.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the study.
    """

    design: ExperimentRecord
    vary: list[str]
    logged: list[str]
    status: list[str]
    effects: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    p: np.ndarray
    spread: np.ndarray
    animal_spread: np.ndarray
    model: Neuron
    settings: Settings
    seed: int
    versions: dict[str, str]
    warnings: list[str]

    @property
    def summary(self) -> dict[str, PowerOfTest]:
        """For each parameter, over all repeats. One that is not "ok" counts as neither finding nor covering.

        `found` is the share with p below 0.05: the power, or without a true effect the rate of false ones.
        """
        return {name: _of_test(self, k) for k, name in enumerate(self.vary)}

    def to_dict(self) -> Data:
        """As `mljax power --json` prints it."""
        return plain(
            {field.name: getattr(self, field.name) for field in fields(self)} | {"summary": self.summary}
        )

    def __repr__(self) -> str:
        table = terminal.as_text(terminal.show_power(self))
        return "\n".join([table, *(f"Warning: {warning}" for warning in self.warnings)])

    def columns(self) -> frames.Columns:
        low, high = np.moveaxis(self.interval, -1, 0)
        arrays = {"effect": self.effects, "se": self.se, "low": low, "high": high, "p": self.p}
        arrays |= {"spread": self.spread, "animal_spread": self.animal_spread}
        numbers = {f"{name}_{key}": x[:, k] for k, name in enumerate(self.vary) for key, x in arrays.items()}
        return {"replicate": np.arange(len(self.status)), "status": self.status, **numbers}

    def _repr_html_(self) -> str:
        below = [f"Warning: {warning}" for warning in self.warnings]
        return frames.to_html(population_tables.power_rows(self), population_tables.power_title(self), below)


def _of_test(power: Power, k: int) -> PowerOfTest:
    name, ok, (low, high) = power.vary[k], np.array(power.status) == "ok", power.interval[:, k].T
    truth = power.design["effect"].get(name, 0.0)
    found = float(np.mean(ok & (power.p[:, k] < population_tables.LEVEL)))
    coverage = float(np.mean(ok & (low <= truth) & (truth <= high)))

    def mean(values: np.ndarray) -> float:
        return float(values[ok, k].mean()) if ok.any() else math.nan

    return {
        "truth": truth,
        "mean": mean(power.effects),
        "rmse": math.sqrt(mean((power.effects - truth) ** 2)),
        "median_se": float(np.median(power.se[ok, k])) if ok.any() else math.nan,
        "found": found,
        "found_mc_error": math.sqrt(found * (1 - found) / len(ok)),
        "coverage": coverage,
        "coverage_mc_error": math.sqrt(coverage * (1 - coverage) / len(ok)),
        "spread": mean(power.spread),
        "true_spread": power.design["spread"].get(name, 0.0),
        "animal_spread": mean(power.animal_spread),
        "true_animal_spread": power.design["animal_spread"].get(name, 0.0),
    }
