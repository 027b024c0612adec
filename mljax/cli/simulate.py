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
    params: Annotated[Path | None, Option(help="JSON file of parameters. [default: the paper's]")] = None,
    duration: Annotated[float, Option(help="In ms.")] = 200.0,
    dt: Annotated[float, Option(help="Sampling step in ms.")] = 0.1,
    v0: Annotated[float, Option("--v0", help="First voltage, in mV.")] = -26.0,
    u0: Annotated[float, Option("--u0", help="The gate's first value.")] = 0.2,
    rho: arg.Rho = 0.0,
    seed: arg.Seed = 0,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Simulate a trace, and write the columns time_ms,V_mV,U."""
    if not overwrite:
        refuse_existing(out)
    runtime.start_jax()
    import mljax
    from mljax.report.spreadsheets import columns_csv

    path = mljax.simulate(arg.read_params(params), duration=duration, dt=dt, v0=v0, u0=u0, rho=rho, seed=seed)
    columns = dict(zip(("time_ms", "V_mV", "U"), path, strict=True))
    rows = columns_csv(columns, ("%.12g", "%.7g", "%.7g"))
    write_atomically(out, chain([",".join(columns) + "\n"], rows), overwrite=overwrite)
    if json:
        output.print_json({"file": str(out), "samples": len(path.time)})
    output.remark(f"Wrote {len(path.time)} samples to {out}.")
