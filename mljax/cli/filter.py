"""`mljax filter`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup
from mljax.cli import shared_options as shared
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_atomically

if TYPE_CHECKING:
    from mljax import Filtered, Trace


_OF_PARTICLES = [one.name for one in shared.PARTICLES.options]
_PASSED_ON = ("u0", "rho", "seed", "paths", "scheme", "substeps", "measurement_noise", *_OF_PARTICLES)


@shared.command(
    *shared.OUTPUT,
    *shared.MODEL,
    shared.KNOWN_NOISE,
    shared.SWEEPS,
    *shared.READING,
    shared.FIRST_GATES,
    shared.RHO,
    shared.FILTER,
    shared.PARTICLES,
    shared.SEED,
)
def filter(
    given: arg.Arguments,
    file: Path,
    params: Annotated[
        Path | None, Option(help="JSON file of parameters; those left out are the model's own.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="CSV file, or folder for gate.csv: the gate's mean and 95% band.")
    ] = None,
    paths: Annotated[int, Option(help="Draws of the gate's path to add to --out.")] = 0,
) -> None:
    """Compute the log-likelihood at known parameters, and infer the hidden gate."""
    how = arg.reading_options(given)
    if out and (out.is_dir() or not out.suffix):
        out /= "gate.csv"
    if out and not given["overwrite"]:
        refuse_existing(out)
    if paths and not out:
        raise OptionError("--paths are written to a file. Add --out.")
    startup.start_jax()
    import mljax

    sweeps, span, neuron = (
        arg.parse_sweeps(given["sweep"]),
        arg.parse_window(given["window"]),
        arg.neuron_in(given),
    )
    found = mljax.read(file, sweep=sweeps, window=span, **vars(how))
    traces, values = found if isinstance(found, list) else [found], arg.read_params(params, neuron)
    options = {name: given[name] for name in _PASSED_ON if given[name] is not None}
    runs = [mljax.filter(trace, values, model=neuron, bands=bool(out), **options) for trace in traces]
    if out:
        write_atomically(out, _table(traces, runs), overwrite=given["overwrite"])
    # Sweeps are independent, so their log-likelihoods add.
    summary = {
        "log_likelihood": sum(run.log_likelihood for run in runs),
        "gaussian_log_likelihood": sum(run.gaussian_log_likelihood for run in runs),
        "min_ess": min(float(run.ess.min()) for run in runs),
    }
    for note in dict.fromkeys(note for trace in traces for note in trace.notes):
        output.remark(f"Note: {note}")
    if summary["min_ess"] < 2:
        output.remark("Warning: the weights collapsed onto one particle. Use more, or the guided proposal.")
    if given["json"]:
        from mljax.presentation.plain import plain

        output.print_json(plain(summary))
    else:
        print(
            "log-likelihood {:.3f} (Gaussian filter {:.3f}); least effective sample size {:.1f}".format(
                *summary.values()
            )
        )


def _table(traces: list["Trace"], runs: list["Filtered"]) -> Iterator[str]:
    from mljax.presentation.spreadsheets import columns_csv

    for k, (trace, run) in enumerate(zip(traces, runs, strict=True)):
        columns = {"time_ms": run.time, "V_mV": trace.voltage, **run.columns()}
        yield (",".join([*columns, "sweep"]) + "\r\n") * (k == 0)
        yield from columns_csv(columns, ["%.9g"] * len(columns), f",{trace.sweep}\r\n")
