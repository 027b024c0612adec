"""SAEM as a method: its options and their defaults, and the order of its stages."""

from dataclasses import asdict, dataclass
from typing import Self, cast

import jax
from jax import Array

from mljax import checks, choices, limits
from mljax.batch.runs import Run
from mljax.errors import OptionError
from mljax.filters.choice import choose_particles
from mljax.filters.interface import particle_log_likelihood
from mljax.methods.base import Asked, Observed
from mljax.methods.catalogue import Settings
from mljax.methods.complete import is_the_papers_problem
from mljax.methods.direct.direct_method import Direct
from mljax.methods.saem.curvature import with_exact_hessian
from mljax.methods.saem.iterations import SaemRun, SaemSettings, guide_at, saem
from mljax.methods.saem.louis import conclude_saem
from mljax.numerics import strategy
from mljax.objectives.chosen import Chosen, SaemOptions, Schedule
from mljax.objectives.space import Space
from mljax.solvers.optimum import Optimum

_USUAL: SaemOptions = {
    "proposal": "guided",
    "resampler": "systematic",
    "iterations": 16,
    "gain_exponent": 1.0,
}
# Not at the Gaussian filter's maximum, SAEM must first travel.
_FROM_AFAR: SaemOptions = {"iterations": 60, "gain_exponent": 0.8}
_PAPER: SaemOptions = {"proposal": "transition", "resample_every": 1, "iterations": 200, "gain_exponent": 0.8}


def _gains(schedule: Schedule, iterations: int) -> tuple[float, ...]:
    """An optax schedule counts from 0. The first gain is always 1: there is nothing yet to average with."""
    if not callable(schedule):
        raise OptionError("gains takes a schedule, such as optax.linear_schedule(1.0, 0.05, 16).")
    with jax.ensure_compile_time_eval():
        gains = tuple(float(schedule(count)) for count in range(iterations))
    if wrong := [gain for gain in gains if not 0 <= gain <= 1 + 1e-6]:
        raise OptionError(f"SAEM's gains must lie from 0 to 1, but the schedule gives {wrong[0]:g}.")
    return (1.0, *gains[1:])


def _settings(given: Chosen, free: tuple[str, ...], direct: Direct, has_start: bool) -> SaemSettings:
    paper = "preset" in given
    chosen = _USUAL | (_PAPER if paper else _FROM_AFAR if has_start else {}) | cast(SaemOptions, given)
    iterations = checks.whole_number(chosen["iterations"], "The number of iterations", 4, limits.ITERATIONS)
    exponent = checks.finite(chosen["gain_exponent"], "gain_exponent")
    if not 0.5 < exponent <= 1:
        raise OptionError(
            f"SAEM converges only with a gain_exponent above 0.5 and at most 1, not {exponent:g}."
        )
    if "gains" in given and "gain_exponent" in given:
        raise OptionError("gains replace the rule of gain_exponent. Give one of the two.")
    phi_step = checks.choice(chosen.get("phi_step", "noncentred"), choices.PhiStep, "step for phi")
    if phi_step == "printed" and (direct.filter.scheme != "euler" or not is_the_papers_problem(given, free)):
        raise OptionError(
            "The printed step for phi needs --scheme euler, on morris-lecar with V1-V4 "
            "and sigma held (--preset paper)."
        )
    particles, paths = (
        (100, 1) if paper or chosen["proposal"] != "guided" else (32, 4) if direct.recorded else (8, 2)
    )
    burn_in = chosen.get("burn_in", iterations // 2 if paper or has_start or "gains" in chosen else 0)
    return SaemSettings(
        choose_particles(
            chosen["proposal"],
            chosen.get("particles", particles),
            chosen["resampler"],
            chosen.get("resample_every"),
        ),
        iterations,
        checks.whole_number(burn_in, "burn_in", 0, iterations - 2),
        exponent,
        growing_particles=paper,
        paths=paths,
        phi_step=phi_step,
        exact_hessian=paper and direct.filter.is_quick,
        gains=_gains(chosen["gains"], iterations) if "gains" in chosen else None,
    )


@dataclass(frozen=True)
class Saem(Direct):
    saem: SaemSettings
    from_afar: bool

    name = "saem"

    @classmethod
    def from_options(cls, asked: Asked) -> Self:
        given = asked.given
        if given.get("measurement_noise"):
            raise OptionError(
                "SAEM cannot serve with measurement noise: the true voltage would be missing data too, and "
                "gamma would hardly move. Use --method direct, without --preset."
            )
        others = cast(
            Chosen, {name: x for name, x in given.items() if name not in SaemOptions.__annotations__}
        )
        direct = Direct.from_options(asked._replace(given=others))
        settings = _settings(given, asked.free, direct, asked.has_start)
        return cls(direct.filter, direct.search, asked.recorded, settings, asked.has_start)

    def _iterate(self, start: Array, space: Space, observed: Observed, run: Run) -> SaemRun:
        arrays = space, observed.series, observed.fit_key
        guide, kind = None, self.saem.filter.proposal
        if not self.from_afar:
            guide = run(guide_at, start, space, observed.series, likelihood=self.filter, kind=kind)
        static = {"likelihood": self.filter, "settings": self.saem}
        found = run(saem, start, guide, *arrays, saying="Running SAEM", **static)
        return (
            run(with_exact_hessian, found, *arrays, likelihood=self.filter)
            if self.saem.exact_hessian
            else found
        )

    def compile_early(self, space: Space, observed: Observed, run: Run) -> None:
        self._iterate(space.lower, space, observed, run)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        series, spikes = observed.series, observed.spikes
        start = starts if self.from_afar else self.climb(starts, space, series, spikes, run).position
        found = self._iterate(start, space, observed, run)
        end = self.climb(found.position, space, series, spikes, run, steps=1)  # which stays where it is
        optimum = run(conclude_saem, end, found, space, self.padded(series), spikes, from_afar=self.from_afar)
        if not self.recorded:
            return optimum
        arrays = space.cell(found.position), series, observed.fit_key
        return optimum._replace(log_likelihood=run(particle_log_likelihood, *arrays, likelihood=self.filter))

    @property
    def iterations(self) -> int:
        return self.saem.iterations

    @property
    def starts_afar(self) -> bool:
        return self.from_afar

    def settings(self, given: Chosen) -> Settings:
        return super().settings(given) | {"saem": asdict(self.saem)}

    def working_bytes(self, space: Space, samples: int, searched: int) -> int:
        """The guide keeps about a dozen matrices for each sample. An accelerator keeps the particles too."""
        size, particles = self.filter.state_size(space.held), self.saem.filter
        stored = particles.stored_bytes(samples, size) if strategy.accelerated() else 0
        # The general filter keeps each step's slopes, for one path or for all that go side by side.
        paths = 0 if self.filter.is_quick else self.saem.paths if strategy.accelerated() else 1
        slopes = 12 * paths * (size + 1) * (size + len(space.free))
        own = (48 * (size**2 - 1) + slopes) * samples + particles.memory(samples) + stored
        return super().working_bytes(space, samples, searched) + own

    def require_affordable(self, space: Space, samples: int, searched: int) -> None:
        super().require_affordable(space, samples, searched)
        limits.require_particle_steps(self.saem.filter.particles * self.saem.iterations * samples)
