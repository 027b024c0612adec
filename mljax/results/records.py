"""What fits and studies return. Standard errors and intervals are by name, in each parameter's unit."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mljax.model import library
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.values import Values
from mljax.recordings.trace import Trace
from mljax.results import paper, tables


def plain(value: Any) -> Any:
    """As strict JSON holds it: no NumPy types, and null for what is not finite."""
    if isinstance(value, Parameters | Values | Neuron):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """The estimate for one trace, or for several pooled sweeps. docs/reference.md describes the fields."""

    source: str
    sweeps: list[int | None]
    windows_ms: list[list[float]]
    status: str
    message: str | None
    params: Parameters | Values
    free: list[str]
    se: dict[str, float]
    interval: dict[str, list[float]]
    covariance: np.ndarray
    se_method: str
    bounds: dict[str, list[float]]
    on_bound: list[str]
    auxiliary: dict[str, dict[str, float]]
    log_likelihood: float
    fires_like_recording: bool
    firing: dict[str, Any]
    residual_tests: dict[str, Any]
    maximum_likelihood: dict[str, Any] | None
    log_likelihood_given_up: float | None
    warnings: list[str]
    notes: list[str]
    settings: dict[str, Any]
    seed: int
    checksums: list[str]
    versions: dict[str, str]
    local_maxima: list[float]
    iterates: np.ndarray | None
    traces: list[Trace]
    model: Neuron = library.DEFAULT
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    on_prior: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """As `mljax fit --json` prints it: everything but the samples."""
        entries = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "traces"}
        units = {name: self.model.unit(name) for name in (*self.model.parameters, *self.auxiliary)}
        return plain(entries | {"units": units})

    def __repr__(self) -> str:
        return tables.as_text(tables.show_fit(self.to_dict()))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """Replicates of one design. Arrays run over replicates first, then over the `free` parameters."""

    truth: Parameters | Values
    held: Parameters | Values
    design: dict[str, Any]
    free: list[str]
    status: list[str]
    reason: list[str | None]
    estimates: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    iterates: np.ndarray | None
    settings: dict[str, Any]
    seed: int
    versions: dict[str, str]
    other_code: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    model: Neuron = library.DEFAULT
    auxiliary: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    on_prior: list[str] = field(default_factory=list)

    @property
    def ok(self) -> np.ndarray:
        """A mask of the replicates that are not flagged."""
        return np.array(self.status, object) == "ok"

    @property
    def summary(self) -> dict[str, Any]:
        """Counts, and each parameter's accuracy over the `ok` replicates with Monte Carlo errors."""
        ok = self.ok
        return {
            "replicates": len(ok),
            "ok": int(ok.sum()),
            "flagged": dict(Counter(filter(None, self.reason))),
            "parameters": {
                name: _accuracy(self.truth[name], self.estimates[ok, k], self.se[ok, k], self.interval[ok, k])
                for k, name in enumerate(self.free)
                if ok.any()
            },
            "auxiliary": {
                name: _accuracy(
                    self.design.get(name, 0.0), *(found[key][ok] for key in ("value", "se", "interval"))
                )
                for name, found in self.auxiliary.items()
                if ok.any()
            },
            "paper": paper.table_4(self.model, self.truth.to_dict(), self.design, self.settings["method"]),
        }

    def to_dict(self) -> dict[str, Any]:
        """As `mljax study --json` prints it."""
        return outline(self) | {"replicates": plain(replicate_records(self, slice(None)))}

    def __repr__(self) -> str:
        table = tables.as_text(tables.show_study(outline(self)))
        return "\n".join([table, *(f"Warning: {warning}" for warning in self.warnings)])


def _accuracy(truth: float, values: np.ndarray, se: np.ndarray, interval: np.ndarray) -> dict[str, float]:
    values, (low, high) = values.astype(float), interval.T
    squares, coverage = (values - truth) ** 2, float(np.mean((low <= truth) & (truth <= high)))
    rmse, root_count = math.sqrt(squares.mean()), math.sqrt(len(values))
    return {
        "mean": float(values.mean()),
        "mean_mc_error": float(values.std()) / root_count,
        "rmse": rmse,
        "rmse_mc_error": float(squares.std()) / root_count / (2 * rmse) if rmse else 0.0,
        "median_se": float(np.median(se)),
        "coverage": coverage,
        "coverage_mc_error": math.sqrt(coverage * (1 - coverage)) / root_count,
    }


def outline(study: Study) -> dict[str, Any]:
    """A study's JSON without its replicates, which can be millions."""
    names = ("truth", "held", "design", "free", "settings", "seed", "versions", "other_code", "warnings")
    return plain({name: getattr(study, name) for name in (*names, "model", "priors", "on_prior", "summary")})


def replicate_records(study: Study, rows: slice) -> list[dict[str, Any]]:
    held, records = study.held.to_dict(), []
    columns = (values[rows].tolist() for values in (study.estimates, study.se, study.interval))
    for status, reason, *numbers in zip(study.status[rows], study.reason[rows], *columns, strict=True):
        values, se, interval = (dict(zip(study.free, row, strict=True)) for row in numbers)
        records.append(
            {"status": status, "message": reason, "params": held | values, "se": se, "interval": interval}
        )
    for name, found in study.auxiliary.items():
        for record, value, error in zip(
            records, found["value"][rows].tolist(), found["se"][rows].tolist(), strict=True
        ):
            record.setdefault("auxiliary", {})[name] = {"value": value, "se": error}
    return records
