"""Tidy CSV tables: one row for each trace or replicate."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from mljax.results import large_arrays
from mljax.results.fields import InputFault
from mljax.results.frames import Columns
from mljax.results.plain import plain
from mljax.results.population_result import Population
from mljax.results.power_result import Power
from mljax.results.prediction import Prediction
from mljax.results.records import Fit
from mljax.results.replicates import Study, replicate_numbers


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r"))
    return f"'{cell}" if risky else cell


def to_csv(rows: Iterable[Mapping[str, object]], headings: Iterable[str] = ()) -> str:
    rows = list(map(plain, rows))
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(chain(headings, *rows))))
    writer.writerow({key: _as_text(key) for key in writer.fieldnames})
    writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)
    return buffer.getvalue()


def _rows(table: Columns) -> Iterator[dict[str, object]]:
    return (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))


def table_csv(table: Columns) -> str:
    return to_csv(_rows(table), table)


def predictions_csv(predictions: Sequence[Prediction]) -> str:
    """One row for each sweep."""
    return to_csv(row for one in predictions for row in _rows(one.columns()))


def experiments_csv(results: Sequence[Power]) -> str:
    return to_csv(
        {"animals": one.design["animals"], "cells": one.design["cells"]} | row
        for one in results
        for row in _rows(one.columns())
    )


def _fit_row(fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {
        "source": fit.source,
        "sweep": " ".join(str(sweep) for sweep in fit.sweeps if sweep is not None),
        "start_ms": min(window[0] for window in fit.windows_ms),
        "stop_ms": max(window[1] for window in fit.windows_ms),
        **{key: getattr(fit, key) for key in ("status", "message", "fires_like_recording", "log_likelihood")},
    }
    if prediction := fit.prediction:
        row |= {"prediction": prediction.grade} | {f"unseen_{k}": x for k, x in prediction.summary.items()}
    for name, one in fit.properties.items():
        low, high = one["interval"] or (None, None)
        row |= {
            name: one["value"],
            f"{name}_low": low,
            f"{name}_high": high,
            f"{name}_recorded": one["recorded"],
        }
    row |= {f"{name}_recorded": value for name, value in fit.measured.items()}
    row |= fit.params.to_dict()
    for name, ends in fit.interval.items():
        row |= {f"{name}_se": fit.se[name], f"{name}_low": ends[0], f"{name}_high": ends[1]}
    if cell := fit.whole_cell:
        row["capacitance_pF"] = cell["capacitance_pF"]
        row |= {f"{name}_nS": value for name, value in cell["conductances_nS"].items()}
    row |= {name: entry["value"] for name, entry in fit.auxiliary.items()}
    if maximum := fit.maximum_likelihood:
        row |= {f"{name}_ml": maximum["params"][name] for name in fit.free}
    row |= {"se_method": fit.se_method, "on_bound": " ".join(fit.on_bound)}
    row |= {"on_prior": " ".join(fit.on_prior)} if fit.priors else {}
    return row | {"warnings": " | ".join(fit.warnings), "checksum": " ".join(dict.fromkeys(fit.checksums))}


def fits_csv(fits: Sequence[Fit], errors: Sequence[InputFault]) -> str:
    """An input that could not be used keeps its row, with the status `error`."""
    return to_csv([*map(_fit_row, fits), *({**error, "status": "error"} for error in errors)])


def cells_csv(population: Population) -> str:
    """The table's own columns come first. One that has the heading of a result gets "table_" before it."""
    fits, reasons = (
        list(map(_fit_row, population.cells)),
        {one["row"]: one["reason"] for one in population.poor},
    )
    odd = {one["row"]: one["reason"] for one in population.odd}
    for name, values in population.recorded.items():
        fits = [row | {f"{name}_recorded": value} for row, value in zip(fits, values, strict=True)]
    taken = {"name", "poor", "odd", *chain(*fits)}
    own = {f"table_{key}" if key in taken else key: column for key, column in population.table.items()}
    rows = enumerate(_rows({"name": population.names, **own}))
    return to_csv(row | {"poor": reasons.get(k), "odd": odd.get(k)} | fits[k] for k, row in rows)


def _line(cells: Iterable[object]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="").writerow(map(_as_text, cells))
    return buffer.getvalue()


def studies_csv(studies: Sequence[Study]) -> Iterator[str]:
    """In pieces. The studies are those of one call, so they have the same columns."""
    names = list(replicate_numbers(studies[0], slice(0)))
    yield _line(["design", "replicate", *studies[0].design, "status", "message", *names]) + "\r\n"
    for k, study in enumerate(studies):
        verdicts = set(zip(study.status, study.reason, strict=True))
        words = {verdict: _line([*study.design.values(), *verdict]) for verdict in verdicts}
        for rows in large_arrays.blocks(len(study.status), len(names)):
            table = np.column_stack(list(replicate_numbers(study, rows).values()))
            yield "".join(
                f"{k},{index},{words[study.status[index], study.reason[index]]},{numbers}\r\n"
                for index, numbers in enumerate(large_arrays.number_rows(table), rows.start)
            )


def columns_csv(columns: Columns, formats: Sequence[str], end: str = "\n") -> Iterator[str]:
    """The rows of a table of numbers, in pieces, without its heading."""
    line = ",".join(formats) + end
    for rows in large_arrays.blocks(len(next(iter(columns.values()))), len(columns)):
        table = np.column_stack([np.asarray(values[rows]) for values in columns.values()])
        yield (line * len(table)) % tuple(table.ravel().tolist())
