"""What fits and studies return. Standard errors and intervals are by name, in each parameter's unit."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mljax.errors import InputError
from mljax.model import library, simulation
from mljax.model.cell import Cell
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.values import Values
from mljax.recordings.trace import Trace
from mljax.results import paper, terminal, units, validity
from mljax.results.plain import plain
from mljax.results.prediction import Prediction

if TYPE_CHECKING:
    from mljax import Simulation

# Finer than this share of the spike's width, the simulator's step changes no count.
_STEPS_PER_SPIKE = 60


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
    prediction: Prediction | None = None
    recorded_dt: float | None = None
    steady_current: float | None = None

    @property
    def whole_cell(self) -> Mapping[str, Any] | None:
        """The capacitance in pF and the conductances in nS, if the current was an input in pA."""
        gain = self.auxiliary.get("gain", {}).get("value", 0.0)
        known = self.status != "failed" and gain > 0 and all(t.current_unit == "pA" for t in self.traces)
        return units.whole_cell(cell_of(self)) if known else None

    def simulate(
        self,
        *,
        current: Any = None,
        dt: Any = None,
        v0: float | None = None,
        paths: int | None = None,
        duration: float | None = None,
        noise: bool = True,
        seed: int = 0,
    ) -> "Simulation":
        """The fitted cell under `current`: a `Trace`, or a value for each sample in the recording's unit.

        A `Trace` brings its own `dt` and `v0`. Otherwise `dt` defaults to the model's step, not the
        recording's, and `v0` to the fit's first sample. The `voltage` is as the rig would record it, and so
        is `v0`. Without a `current`, none is injected for `duration` ms.
        """
        from mljax import simulate

        values = dict(cell_of(self).params) | {name: entry["value"] for name, entry in self.auxiliary.items()}
        values.pop("slack", None)
        values |= {} if noise else {"gamma": 0.0, "sigma": 0.0, "measurement_noise": 0.0}
        for warning in validity.check_simulation(self, current, dt):
            warnings.warn(warning, stacklevel=2)
        if isinstance(current, Trace):
            dt, v0 = current.dt, current.voltage[0] if v0 is None else v0
            duration = None if np.ndim(dt) else dt * (len(current.voltage) - 1)
            current = current.current if "gain" in values else None
        dt = self.model.protocol.dt if dt is None else dt
        steps = np.asarray(dt)
        valid = steps.dtype.kind in "fiu" and steps.size and np.isfinite(steps).all()
        if np.ndim(current) == 1 and duration is None and valid and not steps.ndim:
            duration = dt * (len(current) - 1)
        return simulate(
            values,
            model=self.model,
            current=current,
            dt=dt,
            duration=duration,
            paths=paths,
            v0=self.traces[0].voltage[0] if v0 is None else v0,
            u0=None,
            substeps=substeps_of(self, steps.max()) if valid else None,
            seed=seed,
        )

    def to_dict(self) -> dict[str, Any]:
        """As `mljax fit --json` prints it: everything but the samples."""
        entries = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "traces"}
        names = (*self.model.parameters, *self.auxiliary)
        return plain(
            entries | {"units": {n: self.model.unit(n) for n in names}, "whole_cell": self.whole_cell}
        )

    def __repr__(self) -> str:
        return terminal.as_text(terminal.show_fit(self.to_dict()))


def cell_of(fit: Fit) -> Cell:
    if fit.status == "failed":
        raise InputError(f"{fit.source}: this fit failed, so there is no model to use. {fit.message}")
    return Cell(fit.params, neuron=fit.model).replace(
        **{name: entry["value"] for name, entry in fit.auxiliary.items()}
    )


def substeps_of(fit: Fit, dt: float) -> int:
    """For simulating a fit at this sampling step."""
    width = fit.settings.get("landmarks", {}).get("width", 0.0)
    return simulation.substeps_for(
        dt, float(np.clip(width / _STEPS_PER_SPIKE, simulation.MAX_SUBSTEP_MS, 0.05))
    )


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
        table = terminal.as_text(terminal.show_study(outline(self)))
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
