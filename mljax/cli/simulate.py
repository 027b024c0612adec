"""`mljax simulate`."""

from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, runtime
from mljax.files import refuse_existing, write_atomically


def simulate(
    out: Path,
    params: Annotated[Path | None, Option(help="JSON file of parameters.")] = None,
    model: arg.Model = None,
    measurement_noise: arg.KnownNoise = None,
    duration: Annotated[float | None, Option(help="In ms.")] = None,
    dt: Annotated[float | None, Option(help="Sampling step in ms.")] = None,
    v0: Annotated[float | None, Option("--v0", help="First voltage, in mV.")] = None,
    u0: Annotated[float | None, Option("--u0", help="The first value of every gate.")] = None,
    rho: arg.Rho = 0.0,
    seed: arg.Seed = 0,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Simulate a trace, and write the columns time_ms, V_mV and one for each gate.

    What is not given follows the model: for morris-lecar, the paper's 200 ms at 0.1 ms.
    """
    if not overwrite:
        refuse_existing(out)
    runtime.start_jax()
    import mljax
    from mljax.report.spreadsheets import columns_csv

    neuron = mljax.neuron(model)
    path = mljax.simulate(
        arg.read_params(params, neuron),
        model=neuron,
        measurement_noise=measurement_noise,
        duration=duration,
        dt=dt,
        v0=v0,
        u0="usual" if u0 is None else u0,
        rho=rho,
        seed=seed,
    )
    columns = {"time_ms": path.time, "V_mV": path.voltage, **path.gates}
    rows = columns_csv(columns, ["%.12g"] + ["%.7g"] * (len(columns) - 1))
    write_atomically(out, chain([",".join(columns) + "\n"], rows), overwrite=overwrite)
    if json:
        output.print_json({"file": str(out), "samples": len(path.time)})
    output.remark(f"Wrote {len(path.time)} samples to {out}.")
