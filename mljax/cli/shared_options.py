"""The options that several commands share, each declared once, and the help that shows them in groups."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option, Typer
from typer.core import TyperCommand

from mljax import choices

app = Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

EVERYDAY = "Everyday options"


def option(
    name: str, kind: object, help: str, metavar: str | None = None, default: object = None
) -> inspect.Parameter:
    """One of `kind` bool is a flag without an opposite."""
    flags = [f"--{name}"] if kind is bool or name == "u0" else []
    annotation = Annotated[kind, Option(*flags, help=help, metavar=metavar)]  # type: ignore[valid-type]
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else default,
        annotation=annotation,
    )


class Group(NamedTuple):
    heading: str
    options: tuple[inspect.Parameter, ...]


def _group(heading: str, *options: inspect.Parameter) -> Group:
    return Group(heading, options)


_READING, _PARAMETERS, _ESTIMATOR = "Reading the recordings", "Parameters", "The estimator"

JSON = _group(EVERYDAY, option("json", bool, "Print one JSON document."))
OVERWRITE = _group(EVERYDAY, option("overwrite", bool, "Replace earlier output."))
SEED = _group("Large jobs", option("seed", int, "Seed of the random numbers.", default=0))
MEMORY = _group("Large jobs", option("memory", float, "Working memory for a chunk.", "MIB"))
CHUNKS = _group(
    "Large jobs",
    option("checkpoint", Path, "Keep finished chunks here. [default: within --out]", "DIR"),
    option("distributed", bool, "Share the work among the processes of a cluster job."),
)
TEMPERATURE = _group(
    _PARAMETERS, option("temperature", float, "At which the model runs. [default: the model's]", "CELSIUS")
)
NEURON = _group(
    EVERYDAY,
    option(
        "model",
        str,
        "morris-lecar, hodgkin-huxley, adaptive, passive, or a TOML or NeuroML file. [default: morris-lecar]",
        "NAME|FILE",
    ),
)
WHICH_FIT = _group(EVERYDAY, option("fit", int, "Which fit, if the result holds several.", "N"))
NOISE = _group(
    EVERYDAY,
    option("measurement_noise", str, "Standard deviation of the measurement noise, or fit.", "MV|fit"),
)
KNOWN_NOISE = _group(
    EVERYDAY, option("measurement_noise", float, "Standard deviation of the measurement noise.", "MV")
)
SWEEPS = _group(EVERYDAY, option("sweep", str, "Sweeps to use.", "N|N,M|all"))
FILES = _group(
    _READING,
    option("window", str, "In ms from the start of the sweep; or all, or auto.", "START:STOP"),
    option("channel", int, "Channel of the membrane potential. [default: found]"),
    option("dt", float, "Sampling step in ms, where the file lacks it or is wrong."),
    option("unit", str, "Unit of the voltage (V, mV, uV), where the file lacks it or is wrong."),
    option("junction_potential", float, "The liquid junction potential to subtract, such as 14.", "MV"),
    option(
        "spike_threshold", float, "Count every excursion above this as a spike. [default: by shape]", "MV"
    ),
)
STEPS = _group(
    "The injected current",
    option(
        "steps",
        str,
        "Current steps in pA, such as --steps=-150:50; or a list, such as -150,-100,0.",
        "FIRST:INCREMENT",
    ),
)
CURRENT = _group(
    STEPS.heading,
    option("step_times", str, "When the step is on, in ms. [default: from the voltage]", "START:STOP"),
    option("current_file", Path, "Take the injected current from this file.", "FILE"),
    option("current_channel", int, "Channel of the injected current. [default: found]", "N"),
    option("current_unit", str, "Unit of the current (A, nA, pA), where the file lacks it.", "UNIT"),
)
_CLAMP = "Voltage clamp"
CLAMP = _group(
    _CLAMP,
    option("clamp", choices.Clamp, "The mode to read. With voltage, --steps are in mV. [default: current]"),
    option("holding", float, "The potential before the first step, where the file lacks it.", "MV"),
)
COMMAND = _group(
    _CLAMP,
    option(
        "command",
        Path,
        "Clamp the voltage to this file's command: a recording, or columns of ms and mV.",
        "FILE",
    ),
    option("access", float, "The access resistance. [default: a fit's own, or an ideal clamp]", "MOHM"),
)
AMPLIFIER = _group(
    _CLAMP,
    option("holding", float, "Clamp the voltage here, and take --steps as levels in mV.", "MV"),
    option("compensation", float, "The share of the access resistance that is compensated.", default=0.0),
    option("pipette", float, "The pipette's capacitance that is not cancelled.", "PF"),
    option("filter", float, "The cut-off of the amplifier's Bessel filter.", "KHZ"),
    option(
        "result", Path, "Clamp the cell that `mljax fit --out` saved here, in place of a model.", "RESULT"
    ),
    *WHICH_FIT.options,
)
CURRENT_NOISE = _group(
    _CLAMP,
    option("noise_pa", float, "Standard deviation of the noise on the clamp's current.", "PA"),
)
SUBTRACTED = _group(
    _CLAMP,
    option("subtracted", bool, "The current is the channels' alone, without leak or capacitance."),
    option("settling", float, "The time to leave out after each jump of the command. [default: 5]", "MS"),
)
FIRST_GATES = _group(_PARAMETERS, option("u0", float, "The first value of every gate, if known."))
RHO = _group(_PARAMETERS, option("rho", float, "Loading of each noise on the other coordinate.", default=0.0))
FREE = _group(
    _PARAMETERS,
    option("free", str, "Parameters to estimate.", "a,b"),
    option("bound", list[str], "Bounds of a parameter; may be repeated.", "NAME=LOW:HIGH"),
    option("prior", list[str], "Normal prior of a parameter; may be repeated.", "NAME=MEAN:SD"),
    option(
        "assume",
        str,
        "The priors of tracking on what the sweeps do not show. [default: both]",
        "fi-curve,no-block|none",
    ),
)
HELD = _group(_PARAMETERS, option("held", Path, "JSON file of values to hold in place of the truth."))
FILTER = _group(
    _ESTIMATOR,
    option("scheme", choices.Scheme, "Discretisation. [default: midpoint]"),
    option("substeps", int, "Of the general filter, for each sample. [default: to suit the model]"),
)
STARTS = _group(_ESTIMATOR, option("starts", int, "Starting points to climb from."))
_MATCH = Option(
    "--match-firing/--no-match-firing",
    help="Move to the nearest model that fires alike. [default: only for tracking]",
    show_default=False,
)
OF_RECORDINGS = _group(
    _ESTIMATOR,
    option("params", Path, "JSON file of values to hold."),
    option("start", Path, "JSON file of starting values, in place of the search."),
    option("innovations", choices.Innovations, "Law of the voltage noise. [default: student]"),
    option("thin", int, "Keep every N-th sample. [default: to suit the spikes]", "N"),
    option("match_firing", int, "").replace(annotation=Annotated[bool | None, _MATCH]),
)
PAPER = _group(
    _ESTIMATOR,
    option("preset", choices.Preset, "Use the settings of Ditlevsen & Samson (2014)."),
    option("bootstrap", int, "Correct the bias with B parametric resamples.", "B"),
)
SAEM = _group(
    "With --method saem",
    option("iterations", int, "SAEM iterations."),
    option("burn_in", int, "SAEM iterations with gain 1."),
    option("gain_exponent", float, "Later gains fall with this power of the iteration."),
    option("phi_step", choices.PhiStep, "SAEM's step for phi. [default: noncentred]"),
)
PARTICLES = _group(
    "The particle filter",
    option("proposal", choices.Proposal, "How particles move. [default: guided]"),
    option("particles", int, "Number of particles."),
    option("resampler", choices.Resampler, "[default: systematic]"),
    option("resample_every", int, "Steps between resamplings. [default: 20 if guided, else 1]"),
)

OUTPUT = JSON, OVERWRITE
MODEL = NEURON, TEMPERATURE
READING = FILES, STEPS, CURRENT
ESTIMATING = *MODEL, NOISE, FREE, FIRST_GATES, FILTER, STARTS
LONG_JOB = *OUTPUT, SEED, MEMORY, CHUNKS


def command(*groups: Group) -> Callable[[Callable[..., None]], None]:
    """Adds a command. Its function takes all arguments by name, and then declares those of its own."""

    def add(function: Callable[..., None]) -> None:
        own = list(inspect.signature(function).parameters.values())[1:]
        heading_of = {one.name: group.heading for group in groups for one in group.options}

        def run(**given: object) -> None:
            function(given, **{one.name: given[one.name] for one in own})

        class Grouped(TyperCommand):
            # Their types are click's in some versions of typer, and private in others.
            def format_options(self, context: Any, formatter: Any) -> None:  # noqa: ANN401
                sections = {
                    heading: list[tuple]() for heading in ("Arguments", EVERYDAY, *heading_of.values())
                }
                for one in self.get_params(context):
                    usual = "Arguments" if one.param_type_name == "argument" else EVERYDAY
                    sections[heading_of.get(one.name or "", usual)] += filter(
                        None, [one.get_help_record(context)]
                    )
                for heading in filter(sections.get, sections):
                    with formatter.section(heading):
                        formatter.write_dl(sections[heading])

        parameters = [*own, *(one for group in groups for one in group.options)]
        run.__dict__["__signature__"] = inspect.Signature(parameters)
        app.command(function.__name__, cls=Grouped, help=inspect.getdoc(function))(run)

    return add
