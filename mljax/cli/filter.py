"""`mljax filter`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, runtime
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_atomically


def filter(
    file: Path,
    params: Annotated[
        Path | None, Option(help="JSON file of parameters; those left out are the model's own.")
    ] = None,
    model: arg.Model = None,
    measurement_noise: arg.KnownNoise = None,
    out: Annotated[
        Path | None, Option(help="CSV file, or folder for gate.csv: the gate's mean and 95% band.")
    ] = None,
    u0: arg.U0 = None,
    scheme: arg.Scheme = None,
    substeps: arg.Substeps = None,
    proposal: arg.Proposal = None,
    particles: arg.Particles = None,
    resampler: arg.Resampler = None,
    resample_every: arg.ResampleEvery = None,
    rho: arg.Rho = 0.0,
    paths: Annotated[int, Option(help="Draws of the gate's path to add to --out.")] = 0,
    sweep: arg.Sweep = None,
    channel: arg.Channel = None,
    window: arg.Window = None,
    dt: arg.Dt = None,
    unit: arg.Unit = None,
    current_file: arg.CurrentFile = None,
    current_channel: arg.CurrentChannel = None,
    current_unit: arg.CurrentUnit = None,
    steps: arg.Steps = None,
    step_times: arg.StepTimes = None,
    spike_threshold: arg.SpikeThreshold = None,
    seed: arg.Seed = 0,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Compute the log-likelihood at known parameters, and infer the hidden gate."""
    how = arg.reading_options(locals())
    if out and (out.is_dir() or not out.suffix):
        out /= "gate.csv"
    if out and not overwrite:
        refuse_existing(out)
    if paths and not out:
        raise OptionError("--paths are written to a file. Add --out.")
    runtime.start_jax()
    import mljax

    found = mljax.read(file, sweep=arg.parse_sweeps(sweep), window=arg.parse_window(window), **vars(how))
    neuron = mljax.neuron(model)
    traces, values = found if isinstance(found, list) else [found], arg.read_params(params, neuron)
    chosen: dict[str, Any] = {"scheme": scheme, "proposal": proposal, "resampler": resampler}
    chosen = {name: value for name, value in chosen.items() if value}
    chosen |= {"u0": u0, "particles": particles, "resample_every": resample_every, "rho": rho, "seed": seed}
    chosen |= {"model": neuron, "measurement_noise": measurement_noise, "substeps": substeps}
    runs = [mljax.filter(trace, values, bands=bool(out), paths=paths, **chosen) for trace in traces]
    if out:
        write_atomically(out, _table(traces, runs), overwrite=overwrite)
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
    if json:
        from mljax.results.plain import plain

        output.print_json(plain(summary))
    else:
        print(
            "log-likelihood {:.3f} (Gaussian filter {:.3f}); least effective sample size {:.1f}".format(
                *summary.values()
            )
        )


def _columns(trace: Any, run: Any) -> dict[str, Any]:
    columns = {"time_ms": run.time, "V_mV": trace.voltage}
    shape = len(run.time), len(run.hidden)
    for k, name in enumerate(run.hidden):
        for prefix, band in ((name, run.filtered), (f"{name}_smoothed", run.smoothed)):
            columns |= {
                f"{prefix}_{edge}": values.reshape(shape)[:, k] for edge, values in band._asdict().items()
            }
    if run.voltage:
        columns |= {f"V_smoothed_{edge}": values for edge, values in run.voltage._asdict().items()}
    columns["ess"] = run.ess
    for k, name in enumerate(run.hidden):
        columns |= {
            f"{name}_path_{number}": path.reshape(shape)[:, k] for number, path in enumerate(run.paths)
        }
    return columns


def _table(traces: list[Any], runs: list[Any]) -> Iterator[str]:
    from mljax.report.spreadsheets import columns_csv

    yield ",".join([*_columns(traces[0], runs[0]), "sweep"]) + "\r\n"
    for trace, run in zip(traces, runs, strict=True):
        columns = _columns(trace, run)
        yield from columns_csv(columns, ["%.9g"] * len(columns), f",{trace.sweep}\r\n")
