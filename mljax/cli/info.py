"""`mljax info`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Final

from typer import Argument, Option

import mljax
from mljax.cli import arguments as arg
from mljax.cli import output
from mljax.cli import shared_options as shared
from mljax.errors import InputError, OptionError
from mljax.features.names import PROPERTIES
from mljax.files import refuse_existing, write_atomically
from mljax.presentation.tables import Table, number

if TYPE_CHECKING:
    from mljax.recordings.read_options import ReadOptions
    from mljax.recordings.reading import Description, SweepSummary, Window
    from mljax.recordings.trace import Trace

_PICTURES = (".png", ".pdf", ".svg")
_MEMBRANE_TEST = {
    "access_MOhm": "access resistance (MOhm)",
    "membrane_MOhm": "membrane resistance (MOhm)",
    "capacitance_pF": "capacitance (pF)",
    "holding_pA": "holding current (pA)",
}


@shared.command(*shared.OUTPUT, shared.SWEEPS, *shared.READING, shared.CLAMP)
def info(
    given: arg.Arguments,
    file: Path,
    picture: Annotated[
        Path | None,
        Argument(help="For --plot: a .png, .pdf or .svg file. [default: the recording's name, here]"),
    ] = None,
    plot: Annotated[
        bool, Option("--plot", help="Draw the sweeps, current, spikes and automatic window.")
    ] = False,
    measure: Annotated[
        bool, Option("--measure", help="Give the cell's input resistance, rheobase and the like.")
    ] = False,
) -> None:
    """Show a recording's channels and sweeps, or a table's cells, as mljax reads them."""
    how = arg.reading_options(given)
    span, json = arg.parse_window(given["window"]), given["json"]
    from mljax.recordings.folders import open_recording
    from mljax.recordings.reading import apply_window, describe, pick_sweeps
    from mljax.recordings.tables.cell_table import lists_cells

    if not (plot or picture) and lists_cells(file):
        return _show_table(file, how, span, json)
    if picture and file.suffix.lower() in _PICTURES:  # as in `info --plot cell.png cell.abf`
        file, picture = picture, file
    if picture and not (plot and picture.suffix.lower() in _PICTURES):
        raise OptionError(f"info takes one recording. After --plot, name a {', '.join(_PICTURES)} file.")
    picture = picture or Path(f"{file.resolve().name if file.is_dir() else file.name}.png")
    if plot and not given["overwrite"]:
        refuse_existing(picture)
    sweeps, recording = arg.parse_sweeps(given["sweep"]), open_recording(file, how)
    found, notes = describe(recording, sweeps, span)
    picked = pick_sweeps(recording, "all" if sweeps is None else sweeps) if plot or measure else []
    traces = [apply_window(trace, span) for trace in picked]
    measured = {"properties": mljax.measure(traces)} if measure else {}
    if json:
        output.print_json({**found, **measured})
    else:
        _show(found, measured.get("properties"))
    for note in notes:
        output.remark(f"Note: {note}")
    if plot:
        _draw(traces, picture)
        output.remark(f"Drew {picture}.")


def _last_columns(sweep: "SweepSummary") -> list[str]:
    if "min_pA" in sweep:
        return ["-", f"{number(sweep['min_pA'])} to {number(sweep['max_pA'])} pA"]
    return [str(sweep["spikes"]), "yes" if sweep["has_current"] else "no"]


def _show(found: "Description", properties: dict[str, float] | None) -> None:
    marks = {found["voltage_channel"]: "membrane potential", found.get("current_channel"): "recorded current"}
    channels = [[str(k), c["name"], c["unit"], marks.get(k, "")] for k, c in enumerate(found["channels"])]
    output.show(Table(["channel", "name", "unit", ""], channels, (1, 2, 3)))
    measures: Final = ("dt_ms", "min_mV", "max_mV", "mean_mV")
    rows = [
        [
            str(s["index"]),
            s["name"],
            str(s["samples"]),
            *(number(s[key]) for key in measures),
            *_last_columns(s),
        ]
        for s in found["sweeps"]
    ]
    output.show(Table(["sweep", "name", "samples", *measures, "spikes", "current"], rows, (1,)))
    if test := found.get("membrane_test"):
        rows = [[words, number(test[name], 3)] for name, words in _MEMBRANE_TEST.items()]
        output.show(Table([f"from the jump of {test['pulse_mV']:g} mV", ""], rows))
    if properties is not None:
        rows = [[PROPERTIES[name], number(value, 3)] for name, value in properties.items()]
        output.show(Table(["property", "recording"], rows))


def _show_table(file: Path, how: "ReadOptions", window: "Window", json: bool) -> None:
    from mljax.cli.table_inputs import read_rows
    from mljax.recordings.tables.cell_table import describe_table, read_cell_table

    table = read_cell_table(file)
    rows = describe_table(table, file)
    warnings = list(table.grid.warnings)
    try:
        read_rows(table, how, window)
    except InputError as error:
        warnings.append(f"`mljax population` would refuse this table. {error}")
    if json:
        output.print_json({"cells": rows, "warnings": warnings})
    else:
        keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        texts = [
            ["" if row[key] is None else f"{row[key]}".removesuffix(".0") for key in keys] for row in rows
        ]
        output.show(Table(keys, texts, range(len(keys))))
    for warning in warnings:
        output.remark(f"Warning: {warning}")
    for note in table.grid.notes:
        output.remark(f"Note: {note}")


def _draw(traces: list["Trace"], picture: Path) -> None:
    from mljax.cli.reading_figure import draw_reading

    content = io.BytesIO()
    draw_reading(traces).savefig(content, format=picture.suffix[1:].lower(), dpi=100)
    write_atomically(picture, content.getvalue(), overwrite=True)
