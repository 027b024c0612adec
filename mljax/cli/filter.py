"""`mljax filter`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_atomically

if TYPE_CHECKING:
    from mljax import Filtered, Trace


def filter(
    file: Path,
    params: Annotated[
        Path | None, Option(help="JSON file of parameters; those left out are the model's own.")
    ] = None,
    model: arg.Model = None,
    temperature: arg.Temperature = None,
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
    junction_potential: arg.JunctionPotential = None,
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
    startup.start_jax()
    import mljax

    found = mljax.read(file, sweep=arg.parse_sweeps(sweep), window=arg.parse_window(window), **vars(how))
    neuron = mljax.neuron(model, temperature=temperature)
    traces, values = found if isinstance(found, list) else [found], arg.read_params(params, neuron)
    run = partial(
        mljax.filter, params=values, model=neuron, u0=u0, rho=rho, seed=seed, bands=bool(out), paths=paths
    )
    run = partial(run, scheme=scheme or "midpoint", substeps=substeps, measurement_noise=measurement_noise)
    run = partial(run, proposal=proposal or "guided", resampler=resampler or "systematic")
    runs = [run(trace, particles=particles, resample_every=resample_every) for trace in traces]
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


def _table(traces: list["Trace"], runs: list["Filtered"]) -> Iterator[str]:
    from mljax.report.spreadsheets import columns_csv

    for k, (trace, run) in enumerate(zip(traces, runs, strict=True)):
        columns = {"time_ms": run.time, "V_mV": trace.voltage, **run.columns()}
        yield (",".join([*columns, "sweep"]) + "\r\n") * (k == 0)
        yield from columns_csv(columns, ["%.9g"] * len(columns), f",{trace.sweep}\r\n")
