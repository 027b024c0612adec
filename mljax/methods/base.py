"""What a method does. The workflows call these steps, and never ask which method they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax import checks, limits
from mljax.batch.runs import Run
from mljax.errors import InputError, OptionError
from mljax.filters.interface import Filter
from mljax.methods.catalogue import Settings
from mljax.model import library
from mljax.model.cell import Cell
from mljax.model.parts import FitDefaults
from mljax.model.ranges import Limits
from mljax.model.roles import FLUCTUATIONS
from mljax.model.series import FirstGates, Series
from mljax.objectives.bounds import FreeParameters
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.objectives.fi_prior import FiCurve
from mljax.objectives.firing_term import FiringTerm, Target
from mljax.objectives.space import Space
from mljax.recordings.trace import Trace, label
from mljax.solvers.optimiser import Climb
from mljax.solvers.optimum import Optimum

# The mismatch of the firing, for positions and the rows of the batch that they belong to.
Judge = Callable[[Array, np.ndarray], np.ndarray]


class Observed(NamedTuple):
    """What a method is given, whether it was recorded or simulated."""

    series: Series
    spikes: Array  # is there any?
    fit_key: Array
    bootstrap_key: Array
    start: Array | None = None
    gate: Array | None = None


@dataclass(frozen=True)
class SearchSettings:
    """Score `draws` candidates, and climb from the best `starts` for at most `steps` evaluations."""

    draws: int
    starts: int
    steps: int
    prefer_firing: bool = False


class JointPlan(NamedTuple):
    """A population is fitted in at most so many `rounds`, in each of which a cell climbs for `steps`."""

    rounds: int
    steps: int
    first_steps: int
    # Is the joint fit the last word on each cell? If not, it only learns their common prior, within these
    # shares of the neuron's own. It is then not told the groups, which are compared on the cells' posteriors.
    spread_shares: tuple[float, float] | None = None
    is_likelihood: bool = True  # can its height compare two models?


class Asked(NamedTuple):
    """What a method is set up from."""

    given: Chosen
    free: tuple[str, ...]
    cell: Cell
    dt: ArrayLike
    recorded: bool
    has_start: bool


class Origin(NamedTuple):
    position: Array
    information: Array  # the data's, for one sample


class Searched(NamedTuple):
    """What a search of a batch of recordings found."""

    start: Array
    rival: Origin  # the other maximum that fires most like the recording
    heights: np.ndarray  # of all maxima, highest first
    shortfall: np.ndarray  # of the start, below the highest


class Matching(NamedTuple):
    """A batch of optima, each with the firing that it should have."""

    optima: Optimum
    rivals: Origin | None
    spaces: Space
    series: Series
    term: FiringTerm
    aims: tuple
    keys: np.ndarray
    run: Run  # for the simulations
    run_filter: Run


class Matched(NamedTuple):
    position: Array
    covariance: np.ndarray | None = None  # of its posterior. Without one, the errors remain the optimum's
    on_assumptions: np.ndarray | None = None  # a mask: half of the precision comes from the named priors
    without_clamp: np.ndarray | None = None  # the covariance, had the voltage clamp not been recorded


@dataclass(frozen=True)
class FitRequest:
    """What the caller asked for, checked; the same for every trace of a call."""

    given: Chosen
    held: dict[str, float]
    free: tuple[str, ...]
    start: dict[str, float] | None
    thin: int | None
    match_firing: bool
    seed: int
    method: "Method"
    curves: Sequence[FiCurve] | None = None  # of a population that serves as the prior


@dataclass(frozen=True)
class Prepared:
    """One recording, or a pool of sweeps, in a method's terms."""

    method: "Method"  # with what it has settled from the recording, such as its substeps
    traces: list[Trace]  # as fitted, with a current only where it is an input
    series: Series
    excerpt: Series  # for the search
    free: FreeParameters
    held: Cell  # at full precision, for the result
    target: Target
    steady_current: float | None
    notes: list[str]
    landmarks: dict[str, float] = field(default_factory=dict)
    rig: dict[str, float] = field(default_factory=dict)  # what it has settled itself, unless that is free


def _log_likelihoods(cell: Cell, series: Series, *, likelihood: Filter) -> Array:
    return likelihood.log_likelihoods(cell, series)


@dataclass(frozen=True)
class Method(ABC):
    """Its fields are everything about estimation that a compile is specific to."""

    filter: Filter
    search: SearchSettings
    recorded: bool  # for a recording, and not for a simulation whose truth is known

    name: ClassVar[str]
    matches_by_default: ClassVar[bool] = False
    holds_out_by_default: ClassVar[bool] = False  # then a file is one cell, of which a few sweeps are fitted
    cannot_estimate: ClassVar[tuple[str, ...]] = ()  # names, or the roles of a synapse's sd
    searches: ClassVar[int] = 1  # that a match makes side by side
    modes: ClassVar[tuple[str, ...]] = ("current",)  # the clamps that it takes. A cell must have the first
    observes_gate: ClassVar[bool] = False
    joint_plan: ClassVar[JointPlan] = JointPlan(rounds=80, steps=3, first_steps=30)

    @classmethod
    def defaults(cls, given: Chosen) -> FitDefaults:
        own = neuron_of(given).fit
        return own if own and own.method == cls.name else FitDefaults(cls.name)

    @classmethod
    def _usually_free(cls, given: Chosen, *, recorded: bool) -> Sequence[str]:
        neuron, hold = neuron_of(given), cls.defaults(given).hold
        if not recorded or "preset" in given:
            return neuron.free
        if hold is None:
            return library.ranges_of(neuron).recorded_free()
        return [name for name in neuron.parameters if name not in (*hold, "C")]

    @classmethod
    def free_names(cls, given: Chosen, held: Mapping[str, float], *, recorded: bool) -> tuple[str, ...]:
        """Unless they are named, the usual set less those given a value.

        Values for all of the neuron's own `free` are a whole model rather than a wish to hold them.
        """
        neuron, requested = neuron_of(given), given.get("free")
        beyond = {*cls.cannot_estimate, *neuron.with_role(*{*FLUCTUATIONS} & {*cls.cannot_estimate})}
        if requested is None:
            kept = {*held} - {*neuron.free} if {*neuron.free} <= {*held} else {*held}
            requested = [
                name for name in cls._usually_free(given, recorded=recorded) if name not in {*kept, *beyond}
            ]
        free = neuron.in_order(
            [checks.known_name(name, neuron.parameters, "parameter") for name in checks.names_in(requested)]
        )
        if not free:
            raise OptionError(
                "No parameter is free. Name at least one with --free, or use `filter` for a likelihood."
            )
        if "C" in free:
            raise OptionError(
                "C cannot be estimated: it only divides the conductances and I, so the voltage shows their "
                "ratios to C alone. Hold C, and read them as per unit of capacitance."
            )
        if refused := [name for name in free if name in beyond]:
            raise OptionError(
                f"The method {cls.name} cannot estimate {', '.join(refused)}. Leave it out of --free."
            )
        return free

    @classmethod
    @abstractmethod
    def from_options(cls, asked: Asked) -> Self:
        """It refuses the options that it has no use for."""

    def require_modes(self, sweeps: Sequence[Trace]) -> None:
        """Of one cell."""
        odd = [trace for trace in sweeps if trace.clamp not in self.modes]
        if odd or all(trace.clamp != self.modes[0] for trace in sweeps):
            trace = (odd or sweeps)[0]
            raise InputError(
                f"{label(trace)} is in {trace.clamp} clamp, but the method {self.name} needs {self.modes[0]} "
                "clamp. Check --clamp, --model and --method. Only tracking fits both modes together."
            )

    @abstractmethod
    def prepare_alike(self, cells: Sequence[Sequence[Trace]], request: FitRequest) -> list[Prepared]:
        """Choose each recording's samples, bounds and priors, so that a parameter means the same in all."""

    @abstractmethod
    def for_simulated(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str]
    ) -> FreeParameters:
        """The bounds and priors of a study. `stated` names the values that the caller holds."""

    @abstractmethod
    def firing_target(self, recorded: Sequence[Trace], fitted: Sequence[Trace], u0: FirstGates) -> Target:
        """What the firing's term compares."""

    def search_recordings(
        self, spaces: Space, excerpts: Series, spikes: np.ndarray, judge: Judge, run: Run, *, judge_all: bool
    ) -> Searched | None:
        """A more careful search than `starts`, for a method that has one."""
        return None

    @abstractmethod
    def starts(self, space: Space, observed: Observed, run: Run) -> Array:
        """One position, or several."""

    @abstractmethod
    def climb(
        self, starts: Array, space: Space, series: Series, spikes: object, run: Run, steps: int | None = None
    ) -> Climb:
        """Optimise for at most `steps` evaluations. After a single one, it is still at its start."""

    @abstractmethod
    def conclude(self, end: Climb, space: Space, observed: Observed, run: Run) -> Optimum:
        """The uncertainty and the status where a climb has ended."""

    @abstractmethod
    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        """Climb from the `starts`, and give the uncertainty."""

    @abstractmethod
    def match(self, task: Matching) -> Matched:
        """Add the firing's term to the objective, and go on from the optima."""

    def log_likelihood(self, position: Array, space: Space, observed: Observed, run: Run) -> Array:
        """The terms of each sample, as the objective weighs them."""
        return run(
            _log_likelihoods, space.cell(position), self.padded(observed.series), likelihood=self.filter
        )

    def absent(self, positions: np.ndarray, spaces: Space) -> np.ndarray:
        """A mask of the conductances that a batch of optima has left out."""
        return np.zeros(positions.shape, bool)

    def left_out(self, values: Mapping[str, float], bounds: Limits) -> list[str]:
        """The conductances for which this optimum found no support."""
        return []

    def compile_early(self, space: Space, observed: Observed, run: Run) -> None:
        """Start on the stage that takes longest to compile, if that is not the first."""
        return None

    def padded(self, series: Series) -> Series:
        """In the length that the filter is compiled for."""
        return series

    @property
    def iterations(self) -> int:
        """Those whose positions a study can keep."""
        return 0

    @property
    def starts_afar(self) -> bool:
        """Does it take its start as it is, and not climb from there first?"""
        return False

    def settings(self, given: Chosen) -> Settings:
        found: Settings = {
            "preset": given.get("preset"),
            "u0": given.get("u0"),
            "bootstrap": given.get("bootstrap", 0),
            "measurement_noise": given.get("measurement_noise"),
            "scheme": self.filter.scheme,
            "innovations": self.filter.innovations,
            "substeps": self.filter.substeps,
            "tracking": None,
            "method": self.name,
            "search": asdict(self.search),
            "saem": None,
            "climb_first": not self.starts_afar,
        }
        if "settling" in given:
            found["settling"] = given["settling"]
        return found

    def working_bytes(self, space: Space, samples: int, searched: int) -> int:
        """From XLA's memory analysis: the derivatives of about 14 arrays dominate."""
        return (
            56 * (len(space.free) + 1) * max(samples, searched * self.search.starts)
            + 12 * self.search.draws * searched
        )

    def require_affordable(self, space: Space, samples: int, searched: int) -> None:
        """Sizes that are each within their limit can still multiply to more than a machine can do."""
        limits.require_memory(self.working_bytes(space, samples, searched))
