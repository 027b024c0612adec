"""What fits and studies return. Standard errors and intervals are by name, in each parameter's unit."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mljax.model.parameters import Parameters
from mljax.recordings.trace import Trace
from mljax.results import paper, tables


def plain(value: Any) -> Any:
    """As strict JSON holds it: no NumPy types, and null for what is not finite."""
    if isinstance(value, Parameters):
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
    params: Parameters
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

    def to_dict(self) -> dict[str, Any]:
        """As `mljax fit --json` prints it: everything but the samples."""
        return plain(
            {field.name: getattr(self, field.name) for field in fields(self) if field.name != "traces"}
        )

    def __repr__(self) -> str:
        return tables.as_text(tables.show_fit(self.to_dict()))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """Replicates of one design. Arrays run over replicates first, then over the `free` parameters."""

    truth: Parameters
    held: Parameters
    design: dict[str, float]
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
            "parameters": {name: self._accuracy(k, ok) for k, name in enumerate(self.free) if ok.any()},
            "paper": paper.table_4(self.truth.to_dict(), self.design, self.settings["method"]),
        }

    def _accuracy(self, k: int, ok: np.ndarray) -> dict[str, float]:
        truth, values = self.truth[self.free[k]], self.estimates[ok, k].astype(float)
        low, high = self.interval[ok, k].T
        squares, coverage = (values - truth) ** 2, float(np.mean((low <= truth) & (truth <= high)))
        rmse, root_count = math.sqrt(squares.mean()), math.sqrt(len(values))
        return {
            "mean": float(values.mean()),
            "mean_mc_error": float(values.std()) / root_count,
            "rmse": rmse,
            "rmse_mc_error": float(squares.std()) / root_count / (2 * rmse) if rmse else 0.0,
            "median_se": float(np.median(self.se[ok, k])),
            "coverage": coverage,
            "coverage_mc_error": math.sqrt(coverage * (1 - coverage)) / root_count,
        }

    def to_dict(self) -> dict[str, Any]:
        """As `mljax study --json` prints it."""
        return outline(self) | {"replicates": plain(replicate_records(self, slice(None)))}

    def __repr__(self) -> str:
        table = tables.as_text(tables.show_study(outline(self)))
        return "\n".join([table, *(f"Warning: {warning}" for warning in self.warnings)])


def outline(study: Study) -> dict[str, Any]:
    """A study's JSON without its replicates, which can be millions."""
    names = ("truth", "held", "design", "free", "settings", "seed", "versions", "other_code", "warnings")
    return plain({name: getattr(study, name) for name in (*names, "summary")})


def replicate_records(study: Study, rows: slice) -> list[dict[str, Any]]:
    held, records = study.held.to_dict(), []
    columns = (values[rows].tolist() for values in (study.estimates, study.se, study.interval))
    for status, reason, *numbers in zip(study.status[rows], study.reason[rows], *columns, strict=True):
        values, se, interval = (dict(zip(study.free, row, strict=True)) for row in numbers)
        records.append(
            {"status": status, "message": reason, "params": held | values, "se": se, "interval": interval}
        )
    return records
