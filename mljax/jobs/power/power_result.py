"""What a study of simulated experiments returns."""

import math
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from mljax.jobs.population.population_words import LEVEL
from mljax.methods.catalogue import Settings, describe
from mljax.model.neuron import Neuron
from mljax.presentation import frames
from mljax.presentation.tables import Summary, Table, Title, number, summary
from mljax.presentation.tagged_json import stored


class PowerOfTest(TypedDict):
    truth: float
    mean: float
    rmse: float
    median_se: float
    found: float
    found_mc_error: float
    coverage: float
    coverage_mc_error: float
    spread: float
    true_spread: float
    animal_spread: float
    true_animal_spread: float


class ExperimentRecord(TypedDict):
    animals: int
    cells: int
    treated: str
    duration_ms: float
    dt_ms: float
    params: dict[str, float]
    effect: dict[str, float]
    spread: dict[str, float]
    animal_spread: dict[str, float]
    recording_spread: dict[str, float]
    effect_spread: NotRequired[dict[str, float]]


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Power(frames.Result):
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

    _also_in_json = ("summary",)

    @property
    def summary(self) -> dict[str, PowerOfTest]:
        """For each parameter, over all repeats. One that is not "ok" counts as neither finding nor covering.

        `found` is the share with p below 0.05: the power, or without a true effect the rate of false ones.
        """
        return {name: _of_test(self, k) for k, name in enumerate(self.vary)}

    def columns(self) -> frames.Columns:
        low, high = np.moveaxis(self.interval, -1, 0)
        arrays = {"effect": self.effects, "se": self.se, "low": low, "high": high, "p": self.p}
        arrays |= {"spread": self.spread, "animal_spread": self.animal_spread}
        numbers = {f"{name}_{key}": x[:, k] for k, name in enumerate(self.vary) for key, x in arrays.items()}
        return {"replicate": np.arange(len(self.status)), "status": self.status, **numbers}


def _of_test(power: Power, k: int) -> PowerOfTest:
    name, ok, (low, high) = power.vary[k], np.array(power.status) == "ok", power.interval[:, k].T
    truth = power.design["effect"].get(name, 0.0)
    found = float(np.mean(ok & (power.p[:, k] < LEVEL)))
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


def _title(power: Power) -> list[str]:
    design = power.design
    how = {"animals": "Half of the animals are treated", "cells": "Half of each animal's cells are treated"}
    return [
        f"{len(power.status)} experiments with {design['animals']} animals of {design['cells']} cells, "
        f"{design['duration_ms']:g} ms each",
        f"{how.get(design['treated'], 'Each cell is recorded before and after the treatment')}. "
        f"Model: {power.model.name}. Estimator: {describe(power.settings)}.",
    ]


def _table(power: Power) -> Table:
    rows = [
        [
            name + " (log)" * (name in power.logged),
            *(number(x, 3) for x in (one["truth"], one["mean"], one["rmse"])),
            f"{one['found']:.1%} +- {one['found_mc_error']:.1%}",
            f"{one['coverage']:.1%}",
            f"{number(one['spread'], 2)} / {number(one['true_spread'], 2)}",
            f"{number(one['animal_spread'], 2)} / {number(one['true_animal_spread'], 2)}",
        ]
        for name, one in power.summary.items()
    ]
    return Table(
        ["", "effect", "mean", "RMSE", f"p < {LEVEL}", "coverage", "sd: cell / true", "sd: animal / true"],
        rows,
    )


@summary.register
def _shown(power: Power) -> Summary:
    title, method = _title(power)
    return [Title(title), method, _table(power)]
