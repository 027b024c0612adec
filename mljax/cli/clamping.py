"""The voltage clamp of `mljax simulate` and `mljax study`."""

from functools import partial
from pathlib import Path

import numpy as np

import mljax
from mljax import checks
from mljax.cli import arguments as arg
from mljax.cli import output
from mljax.cli.ladder import step_currents
from mljax.cli.saved_fits import chosen, saved_fits
from mljax.errors import OptionError
from mljax.model.roles import USUAL_GAIN
from mljax.recordings.reading import read_commands
from mljax.simulation.clamp_sampling import commanded

_USUAL_MS, _USUAL_DT_MS = 500.0, 0.1


def _steps(given: arg.Arguments) -> list[mljax.Trace]:
    if given["steps"] is None:
        raise OptionError("--holding needs the levels of the steps in mV. Give them with --steps.")
    dt, holding = given["dt"] or _USUAL_DT_MS, given["holding"]
    timing = given["step_times"], given["sweeps"], given["duration"], _USUAL_MS, dt
    return [commanded(one, dt) for one in step_currents(given["steps"], *timing, holding=holding)]


def _commands(given: arg.Arguments) -> list[mljax.Trace]:
    unused = ["measurement_noise", "v0", "u0", "rho"]
    unused += ["steps", "step_times", "sweeps", "duration", "holding"] * (given["command"] is not None)
    unused += ["model", "params", "temperature"] * (given["result"] is not None)
    if names := [f"--{name.replace('_', '-')}" for name in unused if given[name] not in (None, 0.0)]:
        raise OptionError(f"{', '.join(names)}: this voltage clamp has no use for that. Leave it out.")
    return _steps(given) if given["command"] is None else read_commands(given["command"], given["dt"])


def clamped_runs(given: arg.Arguments) -> list[mljax.Simulation]:
    """One for each sweep of the command."""
    commands, rig = _commands(given), {"compensation": given["compensation"], "access_MOhm": given["access"]}
    rig |= {"pipette_pF": given["pipette"], "filter_kHz": given["filter"]}
    if given["result"]:
        fits = saved_fits(Path(given["result"]))
        run = partial(fits[chosen(fits, given["fit"])].simulate, **rig)
    else:
        neuron = arg.neuron_in(given)
        values = arg.read_params(given["params"], neuron)
        if "gain" not in values and neuron.gain is None:
            output.remark(f'Note: {1 / USUAL_GAIN:g} pA make 1 uA/cm2, unless --params gives a "gain".')
        run = partial(mljax.simulate, {"gain": neuron.gain or USUAL_GAIN} | values, model=neuron, **rig)
    runs, random = [run(command=one) for one in commands], np.random.default_rng(checks.seed(given["seed"]))
    for one in runs if given["noise_pa"] else ():
        assert one.current is not None
        one.current = one.current + random.normal(
            0, checks.positive(given["noise_pa"], "--noise-pa"), len(one.time)
        )
    return runs
