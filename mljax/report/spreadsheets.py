"""Tidy CSV tables: one row for each trace or replicate."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from mljax.names import PARAMETERS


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
    row = {name: result["params"][name] for name in PARAMETERS}
    for name, (low, high) in result["interval"].items():
        row |= {f"{name}_se": result["se"][name], f"{name}_low": low, f"{name}_high": high}
    return row


def _fit_row(fit: dict[str, Any]) -> dict[str, Any]:
    maximum = fit["maximum_likelihood"]
    return {
        "source": fit["source"],
        "sweep": " ".join(str(sweep) for sweep in fit["sweeps"] if sweep is not None),
        "start_ms": min(window[0] for window in fit["windows_ms"]),
        "stop_ms": max(window[1] for window in fit["windows_ms"]),
        **{key: fit[key] for key in ("status", "message", "fires_like_recording", "log_likelihood")},
        **_estimates(fit),
        **{name: entry["value"] for name, entry in fit["auxiliary"].items()},
        **({f"{name}_ml": maximum["params"][name] for name in fit["free"]} if maximum else {}),
        "se_method": fit["se_method"],
        "on_bound": " ".join(fit["on_bound"]),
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


def studies_csv(studies: Sequence[dict[str, Any]]) -> str:
    return to_csv(
        {
            "design": k,
            "replicate": index,
            **study["design"],
            "status": one["status"],
            "message": one["message"],
            **_estimates(one),
        }
        for k, study in enumerate(studies)
        for index, one in enumerate(study["replicates"])
    )
