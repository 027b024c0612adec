"""`mljax simulate`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup
from mljax.cli import shared_options as shared
from mljax.errors import OptionError
from mljax.files import refuse_existing, write_atomically

if TYPE_CHECKING:
    import numpy as np

    from mljax import Simulation

_OF_CLAMP = ("access", "compensation", "pipette", "filter", "result", "fit", "noise_pa")


def _table(runs: list["Simulation"], currents: list["np.ndarray"]) -> Iterator[str]:
    """Each sweep is a block of rows in which the time starts again."""
    from mljax.presentation.spreadsheets import columns_csv

    for k, run in enumerate(runs):
        injected = {"I_pA": currents[k]} if currents else {}
        columns = {"time_ms": run.time, "V_mV": run.voltage, **injected, **run.gates}
        if run.command is not None and run.current is not None:
            columns = {"time_ms": run.time, "command_mV": run.command, "I_pA": run.current}
        yield (",".join(columns) + "\n") * (k == 0)
        yield from columns_csv(columns, ["%.12g"] + ["%.7g"] * (len(columns) - 1))


@shared.command(
    *shared.OUTPUT,
    *shared.MODEL,
    shared.KNOWN_NOISE,
    shared.STEPS,
    shared.FIRST_GATES,
    shared.RHO,
    shared.SEED,
    shared.COMMAND,
    shared.AMPLIFIER,
    shared.CURRENT_NOISE,
)
def simulate(
    given: arg.Arguments,
    out: Path,
    params: Annotated[Path | None, Option(help="JSON file of parameters.")] = None,
    duration: Annotated[float | None, Option(help="In ms.")] = None,
    dt: Annotated[float | None, Option(help="Sampling step in ms.")] = None,
    step_times: Annotated[
        str | None, Option(metavar="START:STOP", help="When the step is on, in ms. [default: 10% to 90%]")
    ] = None,
    sweeps: Annotated[
        int | None, Option(min=1, help="How many steps of FIRST:INCREMENT. [default: 10]")
    ] = None,
    v0: Annotated[float | None, Option("--v0", help="First voltage, in mV.")] = None,
) -> None:
    """Simulate a trace, and write the columns time_ms, V_mV and one for each gate.

    What is not given follows the model: for morris-lecar, the paper's 200 ms at 0.1 ms. With --steps it
    writes a sweep for each step, and the column I_pA.

    With --command, or with --holding and --steps, it is a voltage clamp, and writes the columns time_ms,
    command_mV and I_pA.
    """
    if not given["overwrite"]:
        refuse_existing(out)
    if given["steps"] is None and (step_times is not None or sweeps is not None):
        raise OptionError("--step-times and --sweeps need the levels of the steps. Give them with --steps.")
    is_clamped = given["command"] is not None or given["holding"] is not None
    if not is_clamped and any(given[name] for name in _OF_CLAMP):
        raise OptionError("That option is a voltage clamp's. Give its --command, or --holding and --steps.")
    startup.start_jax()
    from mljax.cli.clamping import clamped_runs

    runs, currents = (clamped_runs(given), []) if is_clamped else _free_runs(given)
    write_atomically(out, _table(runs, currents), overwrite=given["overwrite"])
    if given["json"]:
        output.print_json({"file": str(out), "samples": len(runs[0].time), "sweeps": len(runs)})
    output.remark(f"Wrote {f'{len(runs)} sweeps of ' * (len(runs) > 1)}{len(runs[0].time)} samples to {out}.")


def _free_runs(given: arg.Arguments) -> tuple[list["Simulation"], list["np.ndarray"]]:
    """In current clamp. Also each sweep's current, if there are steps."""
    import numpy as np

    import mljax
    from mljax import checks
    from mljax.cli.ladder import step_currents
    from mljax.model.roles import USUAL_GAIN

    neuron, steps, seed, duration = arg.neuron_in(given), given["steps"], given["seed"], given["duration"]
    values = arg.read_params(given["params"], neuron)
    dt = neuron.protocol.dt if given["dt"] is None else given["dt"]
    options = {
        name: given[name] for name in ("measurement_noise", "v0", "u0", "rho") if given[name] is not None
    }
    run = partial(mljax.simulate, model=neuron, dt=dt, **options)
    if steps is None:
        return [run(params=values, duration=duration, seed=seed)], []
    currents = step_currents(
        steps, given["step_times"], given["sweeps"], duration, neuron.protocol.duration, dt
    )
    if "gain" not in values and neuron.gain is None:
        output.remark(f'Note: {1 / USUAL_GAIN:g} pA make 1 uA/cm2, unless --params gives a "gain".')
    seeds = np.random.SeedSequence(checks.seed(seed)).generate_state(len(currents)).tolist()
    values = {"gain": neuron.gain or USUAL_GAIN} | values
    return [
        run(params=values, duration=dt * (len(current) - 1), current=current, seed=own)
        for current, own in zip(currents, seeds, strict=True)
    ], currents
