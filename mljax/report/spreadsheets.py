"""Tidy CSV tables: one row for each trace or replicate."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mljax.results import pieces
from mljax.results.records import Study


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r"))
    return f"'{cell}" if risky else cell


def to_csv(rows: Iterable[dict[str, Any]]) -> str:
    rows = list(rows)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)
    return buffer.getvalue()


def _estimates(result: dict[str, Any]) -> dict[str, Any]:
    row = dict(result["params"])
    for name, (low, high) in result["interval"].items():
        row |= {f"{name}_se": result["se"][name], f"{name}_low": low, f"{name}_high": high}
    return row


def _prediction(prediction: dict[str, Any] | None) -> dict[str, Any]:
    if not prediction:
        return {}
    return {"prediction": prediction["grade"]} | {f"unseen_{k}": v for k, v in prediction["summary"].items()}


def _whole_cell(cell: dict[str, Any] | None) -> dict[str, Any]:
    if not cell:
        return {}
    conductances = {f"{name}_nS": value for name, value in cell["conductances_nS"].items()}
    return {"capacitance_pF": cell["capacitance_pF"], **conductances}


def predictions_csv(predictions: Sequence[dict[str, Any]]) -> str:
    """One row for each sweep."""

    def row(sweep: dict[str, Any]) -> dict[str, Any]:
        names = ("start_ms", "stop_ms", "predicted_fewest", "predicted_most")
        pairs = dict(zip(names, sweep["window_ms"] + sweep["predicted_range"], strict=True))
        return {key: value for key, value in sweep.items() if not isinstance(value, list)} | pairs

    return to_csv(row(sweep) | {"fit": one["fit"]} for one in predictions for sweep in one["sweeps"])


def _fit_row(fit: dict[str, Any]) -> dict[str, Any]:
    maximum = fit["maximum_likelihood"]
    return {
        "source": fit["source"],
        "sweep": " ".join(str(sweep) for sweep in fit["sweeps"] if sweep is not None),
        "start_ms": min(window[0] for window in fit["windows_ms"]),
        "stop_ms": max(window[1] for window in fit["windows_ms"]),
        **{key: fit[key] for key in ("status", "message", "fires_like_recording", "log_likelihood")},
        **_prediction(fit["prediction"]),
        **_estimates(fit),
        **_whole_cell(fit["whole_cell"]),
        **{name: entry["value"] for name, entry in fit["auxiliary"].items()},
        **({f"{name}_ml": maximum["params"][name] for name in fit["free"]} if maximum else {}),
        "se_method": fit["se_method"],
        "on_bound": " ".join(fit["on_bound"]),
        **({"on_prior": " ".join(fit["on_prior"])} if fit["priors"] else {}),
        "warnings": " | ".join(fit["warnings"]),
        "checksum": " ".join(dict.fromkeys(fit["checksums"])),
    }


def fits_csv(fits: Sequence[dict[str, Any]], errors: Sequence[dict[str, Any]]) -> str:
    """An input that could not be used keeps its row, with the status `error`."""
    failures = (
        {"source": e["source"], "sweep": e["sweep"], "status": "error", "message": e["message"]}
        for e in errors
    )
    return to_csv([*map(_fit_row, fits), *failures])


def _line(cells: Iterable[Any]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="").writerow(map(_as_text, cells))
    return buffer.getvalue()


def _study_numbers(study: Study, rows: slice) -> dict[str, Any]:
    """The columns of `_estimates`, for many replicates at once."""
    result = {
        "params": study.held.to_dict() | dict(zip(study.free, study.estimates[rows].T, strict=True)),
        "se": dict(zip(study.free, study.se[rows].T, strict=True)),
        "interval": dict(zip(study.free, study.interval[rows].transpose(1, 2, 0), strict=True)),
    }
    for name, found in study.auxiliary.items():
        column = f"{name}_estimate"  # the design's column has the plain name
        result["params"][column], result["se"][column] = found["value"][rows], found["se"][rows]
        result["interval"][column] = found["interval"][rows].T
    return _estimates(result)


def studies_csv(studies: Sequence[Study]) -> Iterator[str]:
    """In pieces. The studies are those of one call, so they have the same columns."""
    names = list(_study_numbers(studies[0], slice(0)))
    yield _line(["design", "replicate", *studies[0].design, "status", "message", *names]) + "\r\n"
    for k, study in enumerate(studies):
        verdicts = set(zip(study.status, study.reason, strict=True))
        words = {verdict: _line([*study.design.values(), *verdict]) for verdict in verdicts}
        for rows in pieces.blocks(len(study.status), len(names)):
            table = np.column_stack(np.broadcast_arrays(*_study_numbers(study, rows).values()))
            yield "".join(
                f"{k},{index},{words[study.status[index], study.reason[index]]},{numbers}\r\n"
                for index, numbers in enumerate(pieces.number_rows(table), rows.start)
            )


def columns_csv(columns: Mapping[str, np.ndarray], formats: Sequence[str], end: str = "\n") -> Iterator[str]:
    """The rows of a table of numbers, in pieces, without its heading."""
    line = ",".join(formats) + end
    for rows in pieces.blocks(len(next(iter(columns.values()))), len(columns)):
        table = np.column_stack([values[rows] for values in columns.values()])
        yield (line * len(table)) % tuple(table.ravel().tolist())
