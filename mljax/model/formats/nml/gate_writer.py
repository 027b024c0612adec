"""A channel's gates as NeuroML: by its standard types where they serve, and otherwise by custom ones."""

from collections.abc import Mapping

import neuroml as nml

from mljax.model.arguments import Gates
from mljax.model.cell import Cell
from mljax.model.formats.nml.formula_writer import TypeWriter, inputs_of, text
from mljax.model.formulas.expressions import Expression, names_in, node, substitute
from mljax.model.formulas.parsing import parse
from mljax.model.formulas.singularities import stable
from mljax.model.kinetics import (
    Formula,
    FormulaGate,
    Gate,
    MorrisLecarGate,
    Quantity,
    Rate,
    RateGate,
    SigmoidGate,
)
from mljax.model.parts import Channel
from mljax.model.usage import names_used

_RATES = {"exponential": "HHExpRate", "sigmoid": "HHSigmoidRate", "exponential-linear": "HHExpLinearRate"}
_FUNCTIONS = {"exponential": "exp", "sigmoid": "sigmoid", "exponential-linear": "explinear"}

# For each curve: the kind of type that it extends, and the name, dimension and unit of its variable.
_CURVES = {
    "rate": ("Rate", "r", "per_time", " / MS"),
    "steady": ("Variable", "x", "none", ""),
    "tau": ("Time", "t", "time", " * MS"),
}

_INHERITED = ("v", "caConc")

Curves = dict[str, Expression]


def _relaxation(curves: Curves) -> tuple[Expression, Expression]:
    """The steady state and the time constant."""
    total = node("+", curves.get("opening", 1.0), curves.get("closing", 0.0))
    steady = curves["steady_state"] if "steady_state" in curves else node("/", curves["opening"], total)
    return steady, curves["tau"] if "tau" in curves else node("/", 1.0, total)


class GateWriter:
    def __init__(self, cell: Cell, prefix: str, first_gate: Gates) -> None:
        self.cell, self.prefix = cell, prefix
        self.firsts = (
            first_gate
            if isinstance(first_gate, Mapping)
            else dict.fromkeys(cell.neuron.dynamic_gates, first_gate)
        )
        self.types: list[nml.ComponentType] = []

    def number(self, quantity: Quantity | None, default: float = 0.0) -> float:
        return default if quantity is None else float(self.cell.value(quantity))

    def new_type(self, extends: str, inputs: Mapping[str, tuple[str, str, str]] | None = None) -> TypeWriter:
        name, usual = f"{self.prefix}_curve_{len(self.types)}", inputs_of(list(self.cell.neuron.pools))
        writer = TypeWriter(name, extends, {**usual, **(inputs or {})})
        self.types.append(writer.type)
        return writer

    def expression(self, formula: Formula, shift: float = 0.0, /, **meanings: Expression) -> Expression:
        """With the cell's values for its parameters."""
        values = self.cell.params.to_dict() | {"V": node("-", "V", shift)} | meanings
        return stable(substitute(parse(formula), values))

    def _shift(self, gate: Gate | None = None) -> float:
        return self.number(self.cell.neuron.shift) + self.number(gate.shift if gate else None)

    def _curves(self, gate: Gate) -> Curves:
        """`opening`, `closing`, `steady_state` and `tau`, as far as the gate has them, without its Q10."""
        if isinstance(gate, FormulaGate):
            formulas = gate.formulas
        elif isinstance(gate, RateGate):
            formulas = {
                key: f"{self.number(rate.rate)} * {_FUNCTIONS[rate.form]}({self._distance(rate)})"
                for key, rate in (("opening", gate.opening), ("closing", gate.closing))
            }
        elif isinstance(gate, MorrisLecarGate):
            x = self._distance(gate)
            formulas = {
                "steady_state": f"sigmoid(2 * {x})",
                "tau": f"1 / {self.number(gate.rate, 1)} / cosh({x} / 2)",
            }
        else:
            formulas = {"steady_state": f"sigmoid({self._distance(gate)})", "tau": self.number(gate.tau)}
        curves: Curves = {}
        for key, formula in formulas.items():
            rates = {name: curves[name] for name in ("opening", "closing") if name in curves}
            curves[key] = self.expression(formula, self._shift(gate), **rates)
        pace = self.number(gate.pace, 1)
        paced = {"opening": pace, "closing": pace, "tau": 1 / pace}
        return {key: node("*", paced.get(key, 1.0), curve) for key, curve in curves.items()}

    def _distance(self, curve: Rate | MorrisLecarGate | SigmoidGate) -> str:
        return f"((V - {self.number(curve.midpoint)}) / {self.number(curve.scale)})"

    def _pools_in(self, expression: Expression) -> set[str]:
        return self.cell.neuron.pools.keys() & names_in(expression)

    def curve(self, kind: str, expression: Expression, first: float | None = None) -> str:
        """Defines a custom type, and names it.

        NeuroML starts every gate at its steady state. So for a gate to start at `first`, that must be its
        steady state at time 0.
        """
        extends, variable, dimension, unit = _CURVES[kind]
        base = "baseVoltageConcDep" if self._pools_in(expression) else "baseVoltageDep"
        writer = self.new_type(base + extends)
        cases: list[tuple[str | None, str]] = [(None, writer.write(expression) + unit)]
        if first is not None:
            cases = [("t .gt. 0", cases[0][1]), (None, text(first))]
        writer.unit("MS")
        writer.define(variable, cases, exposure=variable, dimension=dimension)
        writer.type.Requirement = [one for one in writer.type.Requirement if one.name not in _INHERITED]
        return writer.type.name

    def _standard_rate(self, rate: Rate, gate: Gate) -> nml.HHRate:
        return nml.HHRate(
            type=_RATES[rate.form],
            rate=text(self.number(rate.rate) * self.number(gate.pace, 1), "per_ms"),
            midpoint=text(self.number(rate.midpoint) + self._shift(gate), "mV"),
            scale=text(self.number(rate.scale), "mV"),
        )

    def _steady_state(self, gate: Gate, steady: Expression, first: float | None) -> nml.HHVariable:
        if first is not None or isinstance(gate, RateGate | FormulaGate):
            return nml.HHVariable(type=self.curve("steady", steady, first))
        # (1 + tanh x) / 2 is the sigmoid of 2 x.
        scale = self.number(gate.scale) / (2 if isinstance(gate, MorrisLecarGate) else 1)
        midpoint = self.number(gate.midpoint) + self._shift(gate)
        return nml.HHVariable(
            type="HHSigmoidVariable", rate=1, midpoint=text(midpoint, "mV"), scale=text(scale, "mV")
        )

    def time_course(self, tau: Expression) -> nml.HHTime:
        if isinstance(tau, float):
            return nml.HHTime(type="fixedTimeCourse", tau=text(tau, "ms"))
        return nml.HHTime(type=self.curve("tau", tau))

    def _kinetics(self, name: str, gate: Gate) -> dict[str, object]:
        first, curves = self.firsts.get(name), self._curves(gate)
        if first is None and not gate.instant and curves.keys() == {"opening", "closing"}:
            if isinstance(gate, RateGate):
                rates = [self._standard_rate(rate, gate) for rate in (gate.opening, gate.closing)]
            else:
                rates = [nml.HHRate(type=self.curve("rate", rate)) for rate in curves.values()]
            return {"type": "gateHHrates", "forward_rate": rates[0], "reverse_rate": rates[1]}
        steady, tau = _relaxation(curves)
        for pool in self._pools_in(tau) - self._pools_in(steady):
            steady = node("+", steady, node("*", 0.0, pool))  # or NEURON would not offer it to the gate
        found: dict[str, object] = {"steady_state": self._steady_state(gate, steady, first)}
        if gate.instant:
            return found | {"type": "gateHHInstantaneous"}
        return found | {"type": "gateHHtauInf", "time_course": self.time_course(tau)}

    def _q10(self, gate: Gate) -> nml.Q10Settings | None:
        if gate.measured_at is None:
            return None
        factor, measured_at = text(self.number(gate.q10)), text(gate.measured_at, "degC")
        return nml.Q10Settings(type="q10ExpTemp", q10_factor=factor, experimental_temp=measured_at)

    def _followed_by(self, gate: Gate) -> list[str]:
        return [name for name in self.cell.neuron.followed_gates if name in names_used(gate)]

    def _as_state(self, name: str, writer: TypeWriter) -> Expression:
        """A gate within a custom gate, since NeuroML's gates cannot see each other."""
        gate, state, dynamics = self.cell.neuron.gates[name], f"gate_{name}", writer.dynamics
        if any(one.name == state for one in dynamics.StateVariable):
            return state
        followed = {other: self._as_state(other, writer) for other in self._followed_by(gate)}
        steady, tau = (substitute(curve, followed) for curve in _relaxation(self._curves(gate)))
        if gate.instant:
            return steady
        if gate.measured_at is not None:
            tau = node(
                "/",
                tau,
                self.expression(f"{self.number(gate.q10)}^((temperature - {gate.measured_at}) / 10)"),
            )
        target = writer.define(f"{state}_inf", [(None, writer.write(steady))])
        time = writer.define(
            f"{state}_tau", [(None, f"{writer.write(tau)} * {writer.unit('MS')}")], dimension="time"
        )
        dynamics.StateVariable.append(nml.StateVariable(name=state, dimension="none"))
        dynamics.TimeDerivative.append(
            nml.TimeDerivative(variable=state, value=f"({target} - {state}) / {time}")
        )
        dynamics.OnStart = dynamics.OnStart or nml.OnStart()
        start = target if (first := self.firsts.get(name)) is None else text(first)
        dynamics.OnStart.StateAssignment.append(nml.StateAssignment(variable=state, value=start))
        return state

    def _factor(self, factor: Formula) -> dict[str, object]:
        used = {
            name: gate for name, gate in self.cell.neuron.gates.items() if name in names_in(parse(factor))
        }
        if all(gate.instant and not self._followed_by(gate) for gate in used.values()):
            steadies = {name: _relaxation(self._curves(gate))[0] for name, gate in used.items()}
            steady = self.curve("steady", self.expression(factor, self._shift(), **steadies))
            return {"type": "gateHHInstantaneous", "steady_state": nml.HHVariable(type=steady)}
        writer = self.new_type("gate")
        states = {name: self._as_state(name, writer) for name in used}
        share = writer.write(self.expression(factor, self._shift(), **states))
        for name in ("q", "fcond"):
            writer.define(name, [(None, share)], exposure=name)
        return {"type": writer.type.name}

    def gates(self, channel: Channel) -> list[nml.GateHHUndetermined]:
        found = []
        for name, power in channel.gates.items():
            gate = self.cell.neuron.gates[name]
            if self._followed_by(gate):
                keys = self._factor(f"{name}^{power}") | {"instances": 1}
            else:
                keys = self._kinetics(name, gate) | {"q10_settings": self._q10(gate), "instances": power}
            found.append(nml.GateHHUndetermined(id=f"gate_{name}", **keys))
        if channel.factor is not None:
            found.append(nml.GateHHUndetermined(id="factor", instances=1, **self._factor(channel.factor)))
        return found
