"""The grammar of formulas, their values and their derivatives."""

import math

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mljax
from mljax.model.formulas.parsing import parse
from mljax.model.formulas.singularities import ready
from mljax.model.formulas.writing import written
from mljax.model.kinetics import number_of, work_out

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)
VALUES = {"V": -41.3, "a": 0.7, "k": 9.0}
IN_PYTHON = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "tanh", "cos")} | VALUES


def at(formula, voltage, **values):
    return work_out(formula, (VALUES | values).__getitem__, V=voltage)


def _larger(parts):
    """Text that is Python too, so that Python can say what it means."""
    joined = st.tuples(parts, st.sampled_from([" + ", "-", " * ", "/"]), parts).map("".join)
    templates = ["({})", "-{}", "exp({} / 50)", "tanh({})", "cos({})", "sqrt(abs({}))", "({})**2", "a**-{}"]
    templates += [
        "min({}, 2)",
        "1 / (1 + exp({} / 50))",
        "(V + 40) / (1 - exp(-(V + 40) / k)) * {}",
        "(1 * ({} > 1))",
    ]
    return joined | st.builds(str.format, st.sampled_from(templates), parts)


FORMULAS = st.recursive(st.sampled_from([*VALUES, "2.", ".5", "3", "1e-1", "0"]), _larger, max_leaves=12)


@SEEDED
@given(FORMULAS)
@example("(V + 40) / (1 - exp(-(V + 40) / k)) * (V + 40) / (1 - exp(-(V + 40) / k))")
@example("V / tanh(V)")
@example("(V + 40 + a / 1000) / (1 - exp(-(V + 40) / k))")
def test_a_formula_means_what_python_takes_it_to(formula):
    try:
        exact = eval(formula, dict(IN_PYTHON))
        nearby = eval(formula, IN_PYTHON | {name: x * (1 + 1e-9) for name, x in VALUES.items()})
    except (ZeroDivisionError, OverflowError):
        return
    if abs(exact) < 1e20:
        for ours in (number_of(formula, VALUES), at(formula, np.float64(VALUES["V"]))):
            assert ours == pytest.approx(exact, rel=1e-7, abs=1e-9 + 100 * abs(nearby - exact))


@SEEDED
@given(FORMULAS)
def test_a_formula_survives_being_written(formula):
    text = written(parse(formula))
    np.testing.assert_allclose(number_of(text, VALUES), number_of(formula, VALUES), rtol=1e-6, atol=1e-9)


@SEEDED
@given(
    st.lists(st.sampled_from([*"()+-*/^,<>=.eV1 0\n'\x00é", "if(", "exp(", " and ", "not ", ".gt.", "=="]))
)
def test_any_text_is_read_or_refused_with_its_place(pieces):
    try:
        ready("".join(pieces))
    except mljax.OptionError as error:
        assert "See character" in str(error)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1 * 4", 2),
        ("8 / 2 / 2 - 1 - 1", 0),
        ("\N{MINUS SIGN}3 \N{MULTIPLICATION SIGN} 2", -6),
        ("if(V < -60 or not a > 1 and k == 9, 1, 2)", 1),
        ("if(1.gt.k .or. V.geq.0, 1, 2)", 2),
        ("H(V) + 2 * H(0) + 4 * H(a)", 5),
        ("ln(exp(2)) + log10(1000) + floor(-0.5) + max(a, k)", 13),
        ("explinear(0) + sigmoid(0) + 0^a", 1.5),
    ],
)
def test_precedence_and_functions(formula, value):
    assert number_of(formula, VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "words", "pointed_at"),
    [
        ("0.1 (V + 40)", "A product needs its", "(V + 40)"),
        ("exp(-(V + 40) / 10", "closing bracket", ""),
        ("1 + expp(V)", "Did you mean exp", "expp(V)"),
        ("1 / (1 + exp(v))", "Did you mean V", "v))"),
        ("min(V)", "takes 2 arguments", ")"),
        ("if(V, 1, 2)", "needs a condition", "if(V, 1, 2)"),
        ("-60 < V < 0", "cannot be chained", "< 0"),
        ("V + 1e999", "beyond the limit", "1e999"),
        ("V.__class__", "Expected an operator", ".__class__"),
        ("__import__('os')", "Unknown function", "__import__('os')"),
    ],
)
def test_an_error_points_at_its_place(formula, words, pointed_at):
    with pytest.raises(mljax.OptionError, match=f"gates.x.steady_state: .*{words}") as error:
        with_gate(steady_state=formula)
    *_, shown, pointer = str(error.value).splitlines()
    assert shown[pointer.index("^") :] == pointed_at


def with_gate(**formulas):
    gates, channels = {"x": mljax.FormulaGate(**formulas)}, {"K": mljax.Channel(1, -80, {"x": 1})}
    return mljax.Neuron(leak=mljax.Channel(0.1, -60), gates=gates, channels=channels)


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        ({"steady_state": "(" * 5000 + "V" + ")" * 5000}, "limit is 8,000"),
        ({"steady_state": "(" * 500 + "V" + ")" * 500}, "nested too deeply"),
        ({"steady_state": "+".join("V" * 100)}, "too large"),
        ({"steady_state": "+".join(["(" + "*".join("V" * 30) + ")"] * 20)}, "too large"),
        ({"steady_state": "1 / (V + 40)"}, "At V = -40 mV this is inf"),
        ({"steady_state": "sqrt(V)"}, "At V = -100 mV this is nan"),
        ({"steady_state": 0.5, "tau": "V / 10"}, "tau: At V = -90 mV this is -9. It cannot be negative"),
        ({"opening": "(V + 41.1) / (1 - exp(-(V + 40.1)))", "closing": 1}, "closing: .*cannot be negative"),
        ({"opening": 1}, "Missing: closing"),
        ({"tau": 1}, "Missing: steady_state"),
        ({"steady_state": "opening", "tau": 1}, "Unknown name 'opening'"),
        ({"steady_state": 0.5, "tau": "temperature"}, "Give the neuron one"),
        ({"steady_state": 0.5, "tau": 1, "q10": 3}, "Missing: measured_at"),
        ({"steady_state": 0.5, "pace": 2}, "since it is instant"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_gate_that_cannot_work_is_refused(formulas, words):
    with pytest.raises(mljax.OptionError, match=words):
        with_gate(**formulas)


# Each is 0 / 0 at -40 mV, if b is -40.
SINGULAR = [
    "0.1 * (V + 40) / (1 - exp(-(V + 40) / 10))",
    "-0.32 * (V + 53 - 13) / (exp(-1 * (V + 53 - 13) / 4) - 1)",
    "(0.1 * V + 4) / (-1 + exp(0.2 * V + 8))",
    "a / (1 - exp((b - V) / k)) * (V - b)",
    "(-40 - V) / (2 * exp(V / 20) - 2 * exp(-2))",
    "(V + 40) / (exp((V + 40) / 9) - exp(-(V + 40) / 5))",
    "(exp((V - b) / k) - 1) / (V - b)",
    "(V - b) / sinh((V - b) / k) + (V + 40) / tanh(V / 8 + 5) + (V + 40) / expm1(V / 8 + 5)",
    "(1 - exp((V + 40) / 7)) / (1 - exp((V + 40) / 11))",
    "if(V + 40 != 0, (V + 40) / (1 - exp(-(V + 40) / 5)), 5)",
    "if(V == b, k, (V - b) / (1 - exp(-(V - b) / k)))",
]


@pytest.mark.parametrize("formula", SINGULAR)
def test_a_removable_singularity_has_its_limit_and_slopes(formula, unoptimised):
    """In float32, against the formula as it is written, in float64 and to either side."""

    def plain(voltage, b=-40.0):
        sides = (number_of(formula, VALUES | {"V": voltage + step, "b": b}) for step in (-3e-3, 3e-3))
        return sum(sides) / 2

    voltages = np.array([-40, -40.00001, -39.999, -40.5, -75, 30], "f")
    ours = jax.vmap(jax.value_and_grad(lambda v, b: at(formula, v, b=b), (0, 1)), (0, None))
    values, slopes = jax.jit(ours)(voltages, -40.0)
    exact = [
        (plain(v), (plain(v + 0.01) - plain(v - 0.01)) / 0.02, (plain(v, -39.99) - plain(v, -40.01)) / 0.02)
        for v in voltages.tolist()
    ]
    np.testing.assert_allclose([values, *slopes], np.transpose(exact), rtol=2e-4, atol=1e-6)


def test_zeros_that_only_rounding_keeps_apart_make_no_pole():
    formula = "(-2.88e-6 * V - 4.9e-5) / (1 - exp((V + 17.014) / 4.63))"
    assert at(formula, np.array([-17.014, -17.0141])) == pytest.approx(2.88e-6 * 4.63, rel=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "if(V > 0, sqrt(V) + log(a * V), 1 / (a - V))",
        "(211.4 + exp((V + 115.2) / 5)) / (1 + exp((V + 86) / 3.2))",
        "1 / (1 + exp(a * V * 1e4))",
        "1 / (1 + (4e-4 / (a * 1e-11))^4.8)",
    ],
)
def test_no_derivative_overflows_or_leaks_from_an_idle_branch(formula, unoptimised):
    def value(x):
        return at(formula, x[0], a=x[1])

    points = np.c_[np.linspace(-150, 100, 251), np.full(251, 0.7)].astype("f")
    found = jax.jit(jax.vmap(lambda x: (value(x), jax.grad(value)(x), jax.hessian(value)(x))))(points)
    assert all(np.isfinite(part).all() for part in found)


def test_a_rate_may_round_to_just_below_zero():
    assert with_gate(
        opening=0.005, closing="if(V < -50, 0, 0.005 - 0.005 * exp(-50 * (V / 1000 + 0.0500001)) - 1e-6)"
    )


def test_a_parameter_in_a_formula_gets_a_role():
    gate = mljax.FormulaGate(steady_state="sigmoid((V - half) / k) * (1 + tilt * V)", tau="lag")
    neuron = mljax.Neuron(
        parameters={"half": 12, "k": 5, "tilt": -0.002, "lag": 4},
        leak=mljax.Channel(0.1, -60),
        gates={"x": gate},
        channels={"K": mljax.Channel(1, -80, {"x": 1})},
    )
    assert list(map(neuron.role, ("half", "k", "tilt", "lag"))) == ["midpoint", "factor", "offset", "tau"]
    assert neuron.is_scalar and neuron.gate_parameters == ("half", "k", "tilt", "lag", "sigma")
