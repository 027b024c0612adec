"""What a study returns."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mljax.jobs.fitted.fit_fields import PriorRecord
from mljax.jobs.study.paper import table_4
from mljax.jobs.study.study_fields import Accuracy, AuxiliaryArrays, DesignRecord, OtherCode, StudySummary
from mljax.methods.catalogue import Settings, describe
from mljax.model import library
from mljax.model.formats.plain_data import Data
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.values import Values
from mljax.presentation import frames, large_arrays
from mljax.presentation.plain import plain
from mljax.presentation.spreadsheets import csv_line
from mljax.presentation.tables import Summary, Table, Title, number, summary
from mljax.presentation.tagged_json import stored


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study(frames.Result):
    """The replicates of one design. Its table has a row for each, and it prints as its `summary`.

    Attributes:
        truth: The parameters that were simulated.
        held: The values at which the others were held in the fits.
        design: The duration, the time step, the first state and any noise that was simulated.
        free: The names of the estimated parameters.
        status: Of each replicate, as for a `Fit`.
        reason: Why each status is not "ok".
        estimates: Of shape (replicates, free).
        se: The standard errors, of the same shape.
        interval: The 95% intervals, of shape (replicates, free, 2).
        iterates: SAEM's paths if they were asked for, of shape (replicates, iterations + 1, free).
        settings: The method and its options.
        seed: Of the random numbers.
        versions: Of mljax and its libraries.
        other_code: The `versions` and the ranges of `replicates` that came from other code's checkpoints.
        warnings: Reasons to doubt the study.
        model: The neuron.
        auxiliary: The `value`, `se` and `interval` arrays of a fitted measurement noise, tail or access.
        priors: The priors that were used.
        on_prior: The estimates that typically owe more than half of their precision to a prior.
    """

    truth: Parameters | Values
    held: Parameters | Values
    design: DesignRecord
    free: list[str]
    status: list[str]
    reason: list[str | None]
    estimates: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    iterates: np.ndarray | None
    settings: Settings
    seed: int
    versions: dict[str, str]
    other_code: list[OtherCode] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    model: Neuron = library.DEFAULT
    auxiliary: dict[str, AuxiliaryArrays] = field(default_factory=dict)
    priors: dict[str, PriorRecord] = field(default_factory=dict)
    on_prior: list[str] = field(default_factory=list)

    @property
    def ok(self) -> np.ndarray:
        """A mask of the replicates that are not flagged."""
        return np.array(self.status, object) == "ok"

    def true_value(self, name: str) -> float:
        """Of a parameter or an auxiliary one, by its name."""
        noises = {
            "measurement_noise": self.design.get("measurement_noise", 0.0),
            "tail": self.design.get("tail", 0.0),
            "access_MOhm": self.design.get("access_MOhm", 0.0),
        }
        return (self.truth.to_dict() | noises)[name]

    @property
    def summary(self) -> StudySummary:
        """Counts, and each parameter's accuracy over the `ok` replicates with Monte Carlo errors."""
        ok = self.ok
        return {
            "replicates": len(ok),
            "ok": int(ok.sum()),
            "flagged": dict(Counter(filter(None, self.reason))),
            "parameters": {
                name: _accuracy(
                    self.true_value(name), self.estimates[ok, k], self.se[ok, k], self.interval[ok, k]
                )
                for k, name in enumerate(self.free)
                if ok.any()
            },
            "auxiliary": {
                name: _accuracy(
                    self.true_value(name), found["value"][ok], found["se"][ok], found["interval"][ok]
                )
                for name, found in self.auxiliary.items()
                if ok.any()
            },
            "paper": table_4(self.model, self.truth.to_dict(), self.design, self.settings),
        }

    def to_dict(self) -> Data:
        """As `mljax study --json` prints it."""
        return outline(self) | plain({"replicates": replicate_records(self, slice(None))})

    def columns(self) -> frames.Columns:
        numbers = replicate_numbers(self, slice(None))
        return {
            "replicate": np.arange(len(self.status)),
            "status": self.status,
            "message": self.reason,
            **numbers,
        }


def _accuracy(truth: float, values: np.ndarray, se: np.ndarray, interval: np.ndarray) -> Accuracy:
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


def outline(study: Study) -> Data:
    """A study's JSON without its replicates, which can be millions."""
    names = ("truth", "held", "design", "free", "settings", "seed", "versions", "other_code", "warnings")
    return plain({name: getattr(study, name) for name in (*names, "model", "priors", "on_prior", "summary")})


def replicate_records(study: Study, rows: slice) -> list[Data]:
    held, records = study.held.to_dict(), list[Data]()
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


def replicate_numbers(study: Study, rows: slice) -> dict[str, np.ndarray]:
    """By column: every parameter, and then each estimate's standard error and interval."""
    found = {
        name: (study.estimates[rows, k], study.se[rows, k], study.interval[rows, k])
        for k, name in enumerate(study.free)
    }
    # The design's column has the plain name of an auxiliary parameter.
    found |= {
        f"{name}_estimate": (x["value"][rows], x["se"][rows], x["interval"][rows])
        for name, x in study.auxiliary.items()
    }
    columns = {name: np.full(len(study.se[rows]), value) for name, value in study.held.to_dict().items()}
    columns |= {name: values for name, (values, _, _) in found.items()}
    for name, (_, se, interval) in found.items():
        columns |= {f"{name}_se": se, f"{name}_low": interval[:, 0], f"{name}_high": interval[:, 1]}
    return columns


def _table(study: Study, found: StudySummary) -> Table:
    paper, rows = found["paper"], []
    for name, ours in (found["parameters"] | found["auxiliary"]).items():
        row = [
            name + " (prior)" * (name in study.on_prior),
            number(study.true_value(name)),
            number(ours["mean"]),
        ]
        row += [number(ours["rmse"], 3), number(ours["median_se"], 3), f"{ours['coverage']:.0%}"]
        rows.append(row + [number(paper.get(name, {}).get(key)) for key in ("mean", "rmse") if paper])
    headings = ["", "truth", "mean", "RMSE", "median se", "coverage"]
    return Table(headings + ["Table 4 mean", "Table 4 RMSE"] * bool(paper), rows)


@summary.register
def _shown(study: Study) -> Summary:
    design, found, corrected = (
        study.design,
        study.summary,
        ", bias-corrected" * bool(study.settings["bootstrap"]),
    )
    noise = f", with {sd:g} mV of measurement noise" if (sd := design.get("measurement_noise")) else ""
    noise += f", in voltage clamp with {sd:g} pA of noise" if (sd := design.get("noise_pA")) else ""
    flagged = found["replicates"] - found["ok"]
    return [
        Title(
            f"{len(study.status)} replicates of {design['duration_ms']:g} ms at {design['dt_ms']:g} ms{noise}"
        ),
        f"Model: {study.model.name}. Estimator: {describe(study.settings)}{corrected}.",
        _table(study, found),
        f"The table covers the {found['ok']} ok replicates; {flagged} flagged{':' if flagged else '.'}",
        *(f"  {count} x {reason}" for reason, count in found["flagged"].items()),
    ]


def studies_csv(studies: Sequence[Study]) -> Iterator[str]:
    """In pieces. The studies are those of one call, so they have the same columns."""
    names = list(replicate_numbers(studies[0], slice(0)))
    yield csv_line(["design", "replicate", *studies[0].design, "status", "message", *names]) + "\r\n"
    for k, study in enumerate(studies):
        verdicts = set(zip(study.status, study.reason, strict=True))
        words = {verdict: csv_line([*study.design.values(), *verdict]) for verdict in verdicts}
        for rows in large_arrays.blocks(len(study.status), len(names)):
            table = np.column_stack(list(replicate_numbers(study, rows).values()))
            yield "".join(
                f"{k},{index},{words[study.status[index], study.reason[index]]},{numbers}\r\n"
                for index, numbers in enumerate(large_arrays.number_rows(table), rows.start)
            )
