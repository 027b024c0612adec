"""The options that `fit`, `study`, `estimate` and `replicate` share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypedDict, cast

from mljax import checks, choices, limits
from mljax.errors import OptionError
from mljax.model import arguments, library
from mljax.model.formats import model_files, plain_data
from mljax.model.parts import Prior
from mljax.objectives.chosen import Chosen, Schedule
from mljax.objectives.fi_prior import FiCurve

MIN_RESAMPLES = 10


class Options(TypedDict, total=False):
    """The keyword options of `fit`, `study`, `estimate` and `replicate`. None stands for the default.

    Attributes:
        model: The neuron, as for `neuron`.
        method: "direct", "saem" or "tracking"; or "clamp", which a voltage clamp chooses by itself. A study
            can also observe the gate, with "complete", or take the posterior's quantiles, with "posterior".
        subtracted: A voltage clamp's current is that of the channels alone: it has no leak and no
            capacitance, and the clamp is ideal.
        settling: The ms after each jump of the command that a score leaves out, and a fit under an ideal
            clamp too. The default of 5 is too long for a sodium current.
        preset: "paper" takes the settings of Ditlevsen & Samson (2014).
        free: The names of the parameters to estimate.
        bounds: The lowest and highest value of any free parameter. None leaves one end at its default.
        priors: A `Prior`, or a mean and a standard deviation, for any free parameter.
        assume: The priors of "tracking" on what the sweeps do not show: "fi-curve" and "no-block". The
            default is both, and an empty list or "none" gives neither.
        measurement_noise: The amplifier's noise as a standard deviation in mV, or "fit" to estimate it.
        u0: The first value of every gate, or of some by name, if it is known.
        bootstrap: The number of resamples with which to correct the bias; at least 10.
        scheme: The discretisation: "midpoint", "trapezoid" or "euler".
        substeps: The general filter's steps for each sample. By default they suit the neuron.
        innovations: The law of the voltage noise: "gaussian" or "student".
        starts: The number of initial values to optimise from.
        proposal: How SAEM's particles move: "guided", "conditional" or "transition".
        particles: SAEM's number of particles.
        resampler: "systematic", "stratified", "residual" or "multinomial".
        resample_every: The number of samples between two resamplings.
        iterations: SAEM's number of iterations.
        burn_in: The number of those that have a gain of 1.
        gain_exponent: Later gains fall with this power of the iteration, above 0.5 and at most 1.
        gains: An optax schedule in place of `gain_exponent`. The first gain is always 1.
        phi_step: SAEM's step for `phi`: "noncentred", or "printed" for the paper's.
    """

    preset: choices.Preset | None
    method: choices.StudyMethod | None
    scheme: choices.Scheme | None
    innovations: choices.Innovations | None
    free: Sequence[str] | None
    bounds: Mapping[str, tuple[float | None, float | None]] | None
    u0: arguments.Gates
    starts: int | None
    proposal: choices.Proposal | None
    particles: int | None
    resampler: choices.Resampler | None
    resample_every: int | None
    iterations: int | None
    burn_in: int | None
    gain_exponent: float | None
    phi_step: choices.PhiStep | None
    bootstrap: int | None
    model: model_files.Model
    measurement_noise: float | Literal["fit"] | None
    priors: Mapping[str, Prior | tuple[float, float]] | None
    gains: Schedule | None
    substeps: int | None
    assume: Sequence[str] | None
    subtracted: bool | None
    settling: float | None


def _priors(priors: object) -> dict[str, Prior]:
    if not isinstance(priors, Mapping):
        raise OptionError("Priors are given by name, as in priors={'g_K': (36, 5)}.")
    checked = {}
    for name, prior in priors.items():
        pair = isinstance(prior, list | tuple) and len(prior) == 2
        data = dict(zip(("mean", "sd"), prior, strict=True)) if pair else plain_data.as_data(prior)
        checked[name] = plain_data.read_prior(data, f"The prior of {name}")
    return checked


def stated(options: Options) -> Chosen:
    names = Options.__annotations__
    given = cast(
        Chosen, {checks.known_name(k, names, "option"): v for k, v in options.items() if v is not None}
    )
    if not given.get("subtracted"):
        given.pop("subtracted", None)
    if "preset" in given:
        checks.choice(given["preset"], choices.Preset, "preset")
    # The default neuron goes unnamed, so that its checkpoints keep their names.
    if (neuron := model_files.neuron(given.pop("model", None))) != library.DEFAULT:
        given["model"] = neuron
    if "u0" in given:
        given["u0"] = arguments.first_gates(options["u0"], neuron)
    if not (isinstance(noise := given.get("measurement_noise", "fit"), str) and noise == "fit"):
        given["measurement_noise"] = arguments.noise_level(noise)
    if "settling" in given and not 0 <= checks.finite(given["settling"], "settling") <= limits.SETTLING_MS:
        raise OptionError(f"settling is a time from 0 to {limits.SETTLING_MS} ms, not {given['settling']:g}.")
    if "assume" in given:
        asked = [name for name in checks.names_in(given["assume"]) if name != "none"]
        given["assume"] = tuple(
            sorted({checks.known_name(x, choices.ASSUMPTIONS, "assumption") for x in asked})
        )
    if "priors" in given:
        given["priors"] = _priors(given["priors"])
    if given.get("bootstrap"):
        checks.whole_number(
            given["bootstrap"], "The number of bootstrap resamples", MIN_RESAMPLES, limits.RESAMPLES
        )
    return given


def for_mode(options: Options, clamp: str | None) -> Options:
    """A voltage clamp has its own method, and both modes need tracking. Each has its usual neuron."""
    if clamp in (None, "current"):
        if options.get("method") != "clamp" and (
            options.get("subtracted") or options.get("settling") is not None
        ):
            raise OptionError("--subtracted and --settling are for a voltage clamp. Add --clamp voltage.")
        return options
    method, model = "clamp" if clamp == "voltage" else "tracking", choices.USUAL_MODEL[clamp]
    if options.get("method") not in (None, method):
        what = "A voltage clamp is" if clamp == "voltage" else "Both modes together are"
        raise OptionError(f"{what} fitted by the method {method}. Leave out --method.")
    if options.get("subtracted") and (clamp == "both" or options.get("model") is None):
        raise OptionError("A subtracted current is fitted by itself, and needs the channel as its --model.")
    return cast(Options, {**options, "method": method, "model": options.get("model") or model})


def refuse_match_with_bootstrap(match_firing: bool, given: Chosen) -> None:
    if match_firing and given.get("bootstrap"):
        raise OptionError(
            "A matched model is no likelihood estimate to correct. Use --match-firing or --bootstrap."
        )


class Informed(NamedTuple):
    params: arguments.Params
    options: Options
    curves: list[FiCurve] | None


class PriorOfCells(ABC):
    """A `Population`, as far as the fit of a new cell needs to know it."""

    @abstractmethod
    def _inform(self, group: Mapping[str, object], params: arguments.Params, options: Options) -> Informed:
        """What the caller has given goes before the population's values."""
