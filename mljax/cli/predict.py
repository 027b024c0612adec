"""`mljax predict` and `mljax export`: the commands that use a saved fit."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mljax.cli import arguments as arg
from mljax.cli import output, runtime
from mljax.errors import InputError, OptionError
from mljax.files import refuse_existing, write_atomically

_FILES = ("predictions.csv", "prediction.html")

Result = Annotated[Path, Argument(help="What `mljax fit --out` saved: the folder, or its result.json.")]
Which = Annotated[int | None, Option("--fit", metavar="N", help="Which fit, if the result holds several.")]


def _saved_fit(result: Path, number: int | None, checksum: str | None = None) -> Any:
    """Among several, the one that is named, or else the only one of the file with this `checksum`."""
    import mljax
    from mljax.results.tables import fit_title

    loaded = mljax.load(result)
    fits = loaded if isinstance(loaded, list) else [loaded]
    if not fits or not all(isinstance(one, mljax.Fit) for one in fits):
        raise InputError(f"{result} holds no fit to a recording. Give what `mljax fit --out` saved.")
    same_file = [one for one in fits if checksum in one.checksums]
    if number is None and 1 in (len(fits), len(same_file)):
        return (same_file or fits)[0]
    if number is None or not 0 <= number < len(fits):
        listed = "; ".join(f"{k}: {fit_title(one.to_dict())}" for k, one in enumerate(fits[:8]))
        raise OptionError(f"{result} holds {len(fits)} fit(s). Choose one with --fit N ({listed}).")
    return fits[number]


def predict(
    result: Result,
    files: Annotated[list[Path], Argument(help="Recordings of the same cell.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Save a table and an HTML page.")] = None,
    which: Which = None,
    sweep: arg.Sweep = None,
    window: arg.Window = None,
    channel: arg.Channel = None,
    dt: arg.Dt = None,
    unit: arg.Unit = None,
    current_file: arg.CurrentFile = None,
    current_channel: arg.CurrentChannel = None,
    current_unit: arg.CurrentUnit = None,
    steps: arg.Steps = None,
    step_times: arg.StepTimes = None,
    spike_threshold: arg.SpikeThreshold = None,
    paths: Annotated[int, Option(help="Runs of the model for each sweep.")] = 12,
    coincidence_ms: Annotated[float, Option(help="How near two spikes must be to coincide.")] = 4.0,
    seed: arg.Seed = 0,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Score a fitted cell on sweeps that it never saw. By default it takes all of those."""
    how = arg.reading_options(locals())
    if out and out.exists() and not out.is_dir():
        raise OptionError(f"--out takes a folder, but {out} is a file. Choose another name.")
    if out and not overwrite:
        refuse_existing(*(out / name for name in _FILES))
    sweeps, span = arg.parse_sweeps(sweep or "all"), arg.parse_window(window)
    runtime.start_jax()
    import mljax
    from mljax.recordings.trace import railed
    from mljax.report.spreadsheets import prediction_csv
    from mljax.results import terminal

    traces = [
        trace
        for file in dict.fromkeys(files)
        for trace in mljax.read(file, sweep=sweeps, window=span, **vars(how))
    ]
    fit = _saved_fit(result, which, traces[0].checksum)
    for note in dict.fromkeys(note for trace in traces for note in trace.notes):
        output.remark(f"Note: {note}")
    if sweeps == "all":
        traces = [trace for trace in traces if not railed(trace)] or traces
    found = mljax.predict(fit, traces, paths=paths, coincidence_ms=coincidence_ms, seed=seed)
    if json:
        output.print_json(found.to_dict())
    else:
        output.show(terminal.show_prediction(found.to_dict()))
    if out:
        write_atomically(out / _FILES[0], prediction_csv(found.to_dict()), overwrite=overwrite)
        mljax.write_report(found, out / _FILES[1], overwrite=overwrite)
        output.remark(f"Saved {' and '.join(_FILES)} in {out}.")


def export(
    result: Result,
    out: Annotated[Path, Argument(help="The NeuroML file to write, such as cell.nml.")],
    which: Which = None,
    overwrite: arg.Overwrite = False,
) -> None:
    """Write a fitted cell as NeuroML 2, for NEURON, jNeuroML and other simulators."""
    runtime.start_jax()
    import mljax

    mljax.export(_saved_fit(result, which), out, overwrite=overwrite)
    output.remark(f"Wrote {out}.")
