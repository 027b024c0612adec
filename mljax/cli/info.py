"""`mljax info`."""

from pathlib import Path

from mljax.cli import arguments as arg
from mljax.cli import output


def info(
    file: Path,
    sweep: arg.Sweep = None,
    channel: arg.Channel = None,
    window: arg.Window = None,
    dt: arg.Dt = None,
    unit: arg.Unit = None,
    json: arg.Json = False,
) -> None:
    """Show a recording's channels and sweeps, as mljax reads them."""
    from mljax.recordings.reading import describe, open_recording

    sweeps, span = arg.parse_sweeps(sweep), arg.parse_window(window)
    found, notes = describe(open_recording(file, channel, dt, unit), sweeps, span)
    if json:
        output.print_json(found)
    else:
        from mljax.results.tables import number
        from mljax.results.terminal import render

        marks = {found["voltage_channel"]: "membrane potential"}
        channels = [[str(k), c["name"], c["unit"], marks.get(k, "")] for k, c in enumerate(found["channels"])]
        output.show(render((["channel", "name", "unit", ""], channels), left=(1, 2, 3)))
        measures = ("dt_ms", "min_mV", "max_mV", "mean_mV")
        rows = [
            [
                str(s["index"]),
                s["name"],
                str(s["samples"]),
                *(number(s[key]) for key in measures),
                str(s["spikes"]),
                "yes" if s["has_current"] else "no",
            ]
            for s in found["sweeps"]
        ]
        output.show(render((["sweep", "name", "samples", *measures, "spikes", "current"], rows), left=(1,)))
    for note in notes:
        output.remark(f"Note: {note}")
