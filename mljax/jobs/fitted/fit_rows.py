"""A fit as a row of a spreadsheet."""

from collections.abc import Sequence

from mljax.jobs.fitted.fit_fields import InputFault
from mljax.jobs.fitted.fit_result import Fit
from mljax.presentation.spreadsheets import to_csv


def fit_row(fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {
        "source": fit.source,
        "sweep": " ".join(str(sweep) for sweep in fit.sweeps if sweep is not None),
        "start_ms": min(window[0] for window in fit.windows_ms),
        "stop_ms": max(window[1] for window in fit.windows_ms),
        **{key: getattr(fit, key) for key in ("status", "message", "fires_like_recording", "log_likelihood")},
    }
    if prediction := fit.prediction:
        row |= {"prediction": prediction.grade}
        row |= {f"unseen_{k}": x for k, x in prediction.summary.items()} if prediction.sweeps else {}
        row |= {"unseen_clamp_error": prediction.clamp["error"]} if prediction.clamp else {}
    row |= {"fitted_clamp_error": fit.clamp["fitted"]["error"]} if fit.clamp else {}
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
    for name, (low, high) in fit.interval.items():
        row |= {f"{name}_se": fit.se[name], f"{name}_low": low, f"{name}_high": high}
    if cell := fit.whole_cell:
        values, ends = (
            {"capacitance_pF": cell["capacitance_pF"], **cell["conductances_nS"]},
            cell.get("interval", {}),
        )
        for name, value in values.items():
            key, (low, high) = (
                name if name == "capacitance_pF" else f"{name}_nS",
                ends.get(name, (None, None)),
            )
            row |= {key: value, f"{key}_low": low, f"{key}_high": high}
        row |= {key: x for key, x in cell.items() if key in ("membrane_MOhm", "total_MOhm")}
    row |= {name: entry["value"] for name, entry in fit.auxiliary.items()}
    if maximum := fit.maximum_likelihood:
        row |= {f"{name}_ml": maximum["params"][name] for name in fit.free}
    row |= {"se_method": fit.se_method, "on_bound": " ".join(fit.on_bound)}
    row |= {"on_prior": " ".join(fit.on_prior)} if fit.priors else {}
    return row | {"warnings": " | ".join(fit.warnings), "checksum": " ".join(dict.fromkeys(fit.checksums))}


def fits_csv(fits: Sequence[Fit], errors: Sequence[InputFault]) -> str:
    """An input that could not be used keeps its row, with the status `error`."""
    return to_csv([*map(fit_row, fits), *({**error, "status": "error"} for error in errors)])
