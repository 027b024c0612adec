"""`mljax predict` and `mljax export`: the commands that use a saved fit."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup
from mljax.cli import shared_options as shared
from mljax.cli.saved_fits import SavedFit, cell_in, chosen, saved_fits
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_together

if TYPE_CHECKING:
    from mljax import Trace
    from mljax.recordings.read_options import ReadOptions
    from mljax.recordings.reading import Sweeps, Window

_FILES = ("predictions.csv", "prediction.html")


def _read(
    paths: list[Path], options: "ReadOptions", sweeps: "Sweeps", window: "Window"
) -> Iterator[list["Trace"]]:
    from mljax.cli.sources import sweeps_in

    for traces in sweeps_in(paths, options, sweeps, window):
        for note in dict.fromkeys(note for trace in traces for note in trace.notes):
            output.remark(f"Note: {note}")
        yield traces


@shared.command(*shared.OUTPUT, shared.WHICH_FIT, shared.SWEEPS, *shared.READING, shared.CLAMP, shared.SEED)
def predict(
    given: arg.Arguments,
    result: SavedFit,
    files: Annotated[list[Path], Argument(help="Recordings of the fitted cells, or folders of them.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Save a table and an HTML page.")] = None,
    paths: Annotated[int, Option(help="Runs of the model for each sweep.")] = 12,
    coincidence_ms: Annotated[float, Option(help="How near two spikes must be to coincide.")] = 4.0,
) -> None:
    """Score a fitted cell on sweeps that it never saw. By default it takes all of those.

    If the result holds several fits, each file is scored by the one that was made from it.
    """
    how = arg.reading_options(given)
    if out and out.exists() and not out.is_dir():
        raise OptionError(f"--out takes a folder, but {out} is a file. Choose another name.")
    if out and not given["overwrite"]:
        refuse_existing(*(out / name for name in _FILES))
    sweeps, span = arg.parse_sweeps(given["sweep"] or "all"), arg.parse_window(given["window"])
    startup.start_jax()
    import mljax

    fits = saved_fits(result)
    by_fit: dict[int, list[Trace]] = defaultdict(list)
    for traces in _read(files, how, sweeps, span):
        by_fit[chosen(fits, given["fit"], traces)] += traces
    found = [
        mljax.predict(fits[number], traces, paths=paths, coincidence_ms=coincidence_ms, seed=given["seed"])
        for number, traces in by_fit.items()
    ]
    output.present(found, given["json"], "predictions")
    if out:
        from mljax.jobs.reports import page_of
        from mljax.presentation.spreadsheets import rows_of, to_csv

        table = to_csv(row for one in found for row in rows_of(one.columns()))
        write_together({out / _FILES[0]: table, out / _FILES[1]: page_of(*found)})
        output.remark(f"Saved {' and '.join(_FILES)} in {out}.")


@shared.command(shared.WHICH_FIT, shared.TEMPERATURE, shared.OVERWRITE)
def export(
    given: arg.Arguments,
    result: Annotated[
        Path, Argument(help="What `mljax fit --out` saved; or a model's file or name, at its usual values.")
    ],
    out: Annotated[Path, Argument(help="The NeuroML file to write, such as cell.nml.")],
) -> None:
    """Write a fitted cell or a model as NeuroML 2, for NEURON, jNeuroML and other simulators."""
    startup.start_jax()
    import mljax

    mljax.export(cell_in(result, given), out, overwrite=given["overwrite"])
    output.remark(f"Wrote {out}.")
