"""Where the parts of a neuron use numbers, parameters and formulas."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mljax.model.formulas.expressions import names_in
from mljax.model.formulas.parsing import parse
from mljax.model.kinetics import Adjustable, Formula, FormulaGate, Gate, Quantity, Rate
from mljax.model.parts import Channel, FitDefaults, Load, Parameter, Pool, Protocol, Synapse
from mljax.model.roles import ROLE_OF_FIELD
from mljax.model.values import Values

Piece = Gate | Rate | Channel | Load | Synapse | Pool


class Parts(typing.Protocol):
    """What the checks read of a `Neuron` while it is being made."""

    @property
    def parameters(self) -> Mapping[str, float | Parameter]: ...
    @property
    def leak(self) -> Channel: ...
    @property
    def gates(self) -> Mapping[str, Gate]: ...
    @property
    def channels(self) -> Mapping[str, Channel]: ...
    @property
    def loads(self) -> Mapping[str, Load]: ...
    @property
    def synapses(self) -> Mapping[str, Synapse]: ...
    @property
    def pools(self) -> Mapping[str, Pool]: ...
    @property
    def shift(self) -> Quantity | None: ...
    @property
    def temperature(self) -> float | None: ...
    @property
    def free(self) -> Sequence[str]: ...
    @property
    def protocol(self) -> Protocol: ...
    @property
    def fit(self) -> FitDefaults | None: ...
    @property
    def params(self) -> Values: ...
    @property
    def dynamic_gates(self) -> tuple[str, ...]: ...
    @property
    def hidden(self) -> tuple[str, ...]: ...
    def parameter(self, name: str) -> Parameter: ...
    def with_role(self, *roles: str) -> tuple[str, ...]: ...


class Use(NamedTuple):
    place: str
    role: str
    quantity: Quantity

    @property
    def name(self) -> str | None:
        if not isinstance(self.quantity, str):
            return None
        return self.quantity.removeprefix("-") if self.role == "scale" else self.quantity


def by_place(neuron: Parts) -> dict[str, Piece]:
    groups = ("gates", "channels", "loads", "synapses", "pools")
    named = {f"{group}.{name}": one for group in groups for name, one in getattr(neuron, group).items()}
    return {"leak": neuron.leak} | named


def formulas_of(part: Piece) -> dict[str, Formula]:
    """By their keys."""
    if isinstance(part, FormulaGate):
        return part.formulas
    return {key: formula for key in ("factor", "change") if (formula := getattr(part, key, None)) is not None}


def uses(part: Piece, place: str) -> Iterator[Use]:
    """Every number or parameter outside the formulas."""
    if isinstance(part, Synapse):
        is_current = part.reversal is None
        yield Use(f"{place}.mean", "I" if is_current else "conductance", part.mean)
        yield Use(f"{place}.sd", "current_sd" if is_current else "conductance_sd", part.sd)
    others = {*formulas_of(part), *["reversal"] * (isinstance(part, Channel) and part.follows_pool)}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Rate):
            yield from uses(value, f"{place}.{field.name}")
        elif field.name in ROLE_OF_FIELD.keys() - others and value is not None:
            yield Use(f"{place}.{field.name}", ROLE_OF_FIELD[field.name], value)


def names_used(part: Piece) -> set[str]:
    inside = {name for formula in formulas_of(part).values() for name in names_in(parse(formula))}
    return inside | {use.name for use in uses(part, "") if use.name}


def states_used(channel: Channel) -> set[str]:
    """Its gates, and whatever else its formulas name."""
    return names_used(channel).union(channel.gates)


def needs_temperature(part: Piece) -> bool:
    if isinstance(part, Channel) and part.follows_pool:
        return True
    inside = any("temperature" in names_in(parse(formula)) for formula in formulas_of(part).values())
    return inside or (isinstance(part, Adjustable) and part.q10 is not None)
