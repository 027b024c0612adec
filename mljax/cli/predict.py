"""`mljax predict` and `mljax export`: the commands that use a saved fit."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup
from mljax.cli.saved_fits import Which, cell_in, chosen, saved_fits
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_together

if TYPE_CHECKING:
    from mljax import Prediction, Trace
    from mljax.recordings.read_options import ReadOptions
    from mljax.recordings.reading import Sweeps, Window

_FILES = ("predictions.csv", "prediction.html")

Result = Annotated[Path, Argument(help="What `mljax fit --out` saved: the folder, or its result.json.")]


def _read(
    paths: list[Path], options: "ReadOptions", sweeps: "Sweeps", window: "Window"
) -> Iterator[list["Trace"]]:
    from mljax.cli.sources import each_once, recordings_in
    from mljax.recordings.folders import sources
    from mljax.recordings.reading import apply_window, pick_sweeps

    files = each_once((file for path in paths for file in recordings_in(path)), paths, options)
    for source in sources(files, options):
        traces = [apply_window(trace, window) for trace in pick_sweeps(source.open(options), sweeps)]
        for note in dict.fromkeys(note for trace in traces for note in trace.notes):
            output.remark(f"Note: {note}")
        yield traces


def _show_and_save(found: list["Prediction"], out: Path | None, json: bool) -> None:
    import mljax
    from mljax.results import terminal

    if json:
        documents = [one.to_dict() for one in found]
        output.print_json(documents[0] if len(documents) == 1 else {"predictions": documents})
    else:
        for one in found:
            output.show(terminal.show_prediction(one))
    if out:
        from mljax.report import page
        from mljax.report.spreadsheets import predictions_csv

        text = page.render("prediction.html", [page.section(one, mljax.figures(one)) for one in found])
        write_together({out / _FILES[0]: predictions_csv(found), out / _FILES[1]: text})
        output.remark(f"Saved {' and '.join(_FILES)} in {out}.")


def predict(
    result: Result,
    files: Annotated[list[Path], Argument(help="Recordings of the fitted cells, or folders of them.")],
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
    junction_potential: arg.JunctionPotential = None,
    spike_threshold: arg.SpikeThreshold = None,
    paths: Annotated[int, Option(help="Runs of the model for each sweep.")] = 12,
    coincidence_ms: Annotated[float, Option(help="How near two spikes must be to coincide.")] = 4.0,
    seed: arg.Seed = 0,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Score a fitted cell on sweeps that it never saw. By default it takes all of those.

    If the result holds several fits, each file is scored by the one that was made from it.
    """
    how = arg.reading_options(locals())
    if out and out.exists() and not out.is_dir():
        raise OptionError(f"--out takes a folder, but {out} is a file. Choose another name.")
    if out and not overwrite:
        refuse_existing(*(out / name for name in _FILES))
    sweeps, span = arg.parse_sweeps(sweep or "all"), arg.parse_window(window)
    startup.start_jax()
    import mljax

    fits = saved_fits(result)
    by_fit: dict[int, list[Trace]] = defaultdict(list)
    for traces in _read(files, how, sweeps, span):
        by_fit[chosen(fits, which, traces)] += traces
    found = [
        mljax.predict(fits[number], traces, paths=paths, coincidence_ms=coincidence_ms, seed=seed)
        for number, traces in by_fit.items()
    ]
    _show_and_save(found, out, json)


def export(
    result: Annotated[
        Path, Argument(help="What `mljax fit --out` saved; or a model's file or name, at its usual values.")
    ],
    out: Annotated[Path, Argument(help="The NeuroML file to write, such as cell.nml.")],
    which: Which = None,
    temperature: arg.Temperature = None,
    overwrite: arg.Overwrite = False,
) -> None:
    """Write a fitted cell or a model as NeuroML 2, for NEURON, jNeuroML and other simulators."""
    startup.start_jax()
    import mljax

    mljax.export(cell_in(result, which, temperature), out, overwrite=overwrite)
    output.remark(f"Wrote {out}.")
