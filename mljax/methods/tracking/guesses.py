"""Each parameter's start, prior and bounds: from the neuron's guesses, or else by its role."""

import math
from collections.abc import Collection, Mapping

from mljax.errors import InputError
from mljax.methods.tracking.optional_channels import ABSENT
from mljax.model.cell import Cell
from mljax.model.formulas.expressions import names_in
from mljax.model.formulas.parsing import parse
from mljax.model.kinetics import number_of
from mljax.model.parts import FitDefaults, Guess, Prior
from mljax.model.ranges import SMALL_CONDUCTANCE
from mljax.model.roles import ROLES_BY_FACTORS
from mljax.objectives.bounds import FreeParameters, bounded
from mljax.objectives.chosen import Chosen
from mljax.recordings.landmarks import Landmarks
from mljax.simulation.own_spike import own_landmarks

# The priors' sd by role: of the logarithm for a positive parameter, and else in its unit.
_SD = {"conductance": 1.2, "reversal": 10.0, "midpoint": 10.0, "scale": 0.5, "I": 10.0}
_SD |= {"factor": 0.5, "offset": 0.5}
_USUAL_SD = 1.0
_BOUNDS_IN_SD = 3

SLACK = 0.05

# The model's noise, where the recording has no quiet stretch to fit it to.
_USUAL_GAMMA = 0.1

_NEEDS_CURRENT = (
    "the injected current is unknown (--steps, --current-channel, --current-file), or it never changes. "
    "This model learns how a cell answers a current, so it needs steps, a ramp or a fluctuating one. "
    "`mljax info` shows what was read; morris-lecar needs only spikes."
)


def guesses_for(
    own: FitDefaults, cell: Landmarks, model: Cell, free: tuple[str, ...], *, fluctuating: bool
) -> dict[str, Guess]:
    usual = {"gamma": Guess(_USUAL_GAMMA), "sigma": Guess(0.0)}
    if not math.isnan(cell.resistance):
        usual["gain"] = Guess(float(model["C"]) * cell.resistance / cell.tau)
        usual["electrode"] = Guess(0.0, cell.resistance / 10)
    guesses = {**own.parameters, **(own.fluctuating if fluctuating else {})}
    for name, default in usual.items():
        given = guesses.get(name, default)
        guesses[name] = Guess(
            default.start if given.start is None else given.start, given.sd or default.sd, given.bounds
        )
    held = ("gamma", "sigma") if own.move_held is False else model.neuron.parameters
    wanted = {*held} - {*(own.optional or ())} | {*free}
    return {name: guess for name, guess in guesses.items() if name in wanted}


def starts_from(guesses: Mapping[str, Guess], cell: Landmarks, usual: Cell, source: str) -> dict[str, float]:
    formulas, known = {name: x.start for name, x in guesses.items() if x.start is not None}, cell._asdict()
    if any(name not in known for formula in formulas.values() for name in names_in(parse(formula))):
        known |= own_landmarks(usual)
    starts = {name: number_of(formula, known) for name, formula in formulas.items()}
    if not all(map(math.isfinite, starts.values())):
        raise InputError(f"{source}: {_NEEDS_CURRENT}")
    return starts


def around(
    cell: Cell,
    free: tuple[str, ...],
    guesses: Mapping[str, Guess],
    given: Chosen,
    optional: Collection[str] = (),
) -> FreeParameters:
    """The priors are centred on the values that `cell` has. An `optional` conductance may be absent."""
    bounds, priors = {}, {}
    for name in free:
        role, guess = cell.neuron.role(name), guesses.get(name, Guess())
        centre, sd = float(cell[name]), guess.sd or _SD.get(role, _USUAL_SD) * cell.neuron.size_of(name)
        reach, log = _BOUNDS_IN_SD * sd, ROLES_BY_FACTORS[role].logged
        centre = centre or SMALL_CONDUCTANCE * (role == "conductance")
        if log and centre <= 0:
            raise InputError(
                f"{name} must be positive, but would start at {centre:g}. Change its start in the model."
            )
        ends = (
            (centre / math.exp(reach), centre * math.exp(reach)) if log else (centre - reach, centre + reach)
        )
        bounds[name], priors[name] = guess.bounds or ends, Prior(centre, sd, log)
        if name in optional:
            bounds[name] = ABSENT * centre, bounds[name][1]
    centres = {name: prior.mean for name, prior in priors.items()}
    return bounded(cell.replace(**centres), free, given, bounds, priors, by_factors=True)
