"""Imported formulas mean what they mean in jLEMS, and what is doubtful in a file is named."""

import numpy as np
import pytest
from published import sigmoid, solve, write_cell

import mljax
from mljax.model import equations
from mljax.model.cell import make_cell
from mljax.model.formulas.parsing import parse, parse_lems
from mljax.simulation import forecast

VOLTAGES = np.array([-70.0, -31.0, -29.0, 10.0], "f")
STEADY = '<steadyState type="HHSigmoidVariable" rate="1" midpoint="-35mV" scale="8mV"/>'
FIXED = '<timeCourse type="fixedTimeCourse" tau="6ms"/>'
FORWARD = '<forwardRate type="HHExpRate" rate="0.1per_ms" midpoint="-40mV" scale="20mV"/>'
CONSTANTS = """
<Constant name="S" dimension="time" value="1s"/><Constant name="MS" dimension="time" value="1ms"/>
<Constant name="MV" dimension="voltage" value="1mV"/>"""


def point_cell(tmp_path, gate, dynamics=""):
    """Of 20 pF, with a leak of 5 nS and a channel of 60 nS. `dynamics` are those of the type "own"."""
    (tmp_path / "cell.nml").write_text(
        f"""<neuroml><ionChannelHH id="pas" conductance="5nS"/>
        <ionChannelHH id="K" conductance="30nS">{gate}</ionChannelHH>
        <ComponentType name="own" extends="gate">{CONSTANTS}<Dynamics>{dynamics}</Dynamics></ComponentType>
        <pointCellCondBased id="c" C="20pF" v0="-30mV" thresh="0mV">
          <channelPopulation id="pas" ionChannel="pas" number="1" erev="-20mV"/>
          <channelPopulation id="K" ionChannel="K" number="2" erev="-80mV"/>
        </pointCellCondBased></neuroml>"""
    )
    return mljax.neuron(tmp_path / "cell.nml")


def gate(kind, *curves):
    return f'<{kind} id="w" instances="1">{"".join(curves)}</{kind}>'


def derived(name, value):
    return f'<DerivedVariable name="{name}" value="{value}"/>'


def curves(neuron):
    ((steady, rate),) = equations.kinetics(make_cell(neuron, {}), VOLTAGES)
    return np.array([steady, 1 / rate])


@pytest.mark.parametrize(
    ("formula", "lems", "ours"),
    [
        ("2 * -3^2", 18, -18),
        ("2^3^2", 64, 512),
        ("1 .gt. 0 .or. 1 .gt. 0 .and. 0 .gt. 1", 0, 1),
        ("-3^2", -9, -9),
        ("1 + (-3^2)", -8, -8),
        ("1 + -3^2", 10, -8),
        ("2^-3^2", 1 / 64, 1 / 512),
    ],
)
def test_precedence_is_that_of_jlems_only_on_import(tmp_path, formula, lems, ours):
    assert (parse_lems(formula), parse(formula)) == (lems, ours)
    own = gate("gateHHtauInf", STEADY, '<timeCourse type="own"/>')
    assert curves(point_cell(tmp_path, own, derived("t", f"(20 + ({formula})) * MS")))[1] == pytest.approx(
        20 + lems
    )


CASES = """<ConditionalDerivedVariable name="t"><Case condition="v .lt. -0.03" value="0.005"/>
<Case value="2 * MS"/></ConditionalDerivedVariable>"""


@pytest.mark.parametrize(
    ("dynamics", "tau"),
    [
        (derived("t", "6 * MS * S"), 6),
        (derived("t", "0.006"), 6),
        (derived("t", "0.001 + MS * exp(v / 0.05)"), 1 + np.exp(VOLTAGES / 50)),
        (derived("t", "sqrt(MS * S) * abs(v)"), np.sqrt(1e-3) * np.abs(VOLTAGES)),
        (CASES, [5, 5, 2, 2]),
        (derived("t", "4 * MS * (1 + inf)"), 4 + 4 * sigmoid((VOLTAGES + 35) / 8)),
    ],
)
def test_a_time_course_is_computed_in_si(tmp_path, dynamics, tau):
    neuron = point_cell(tmp_path, gate("gateHHtauInf", STEADY, '<timeCourse type="own"/>'), dynamics)
    np.testing.assert_allclose(curves(neuron)[1], tau, rtol=1e-5)


def test_a_reverse_rate_may_require_the_forward_one(tmp_path):
    own = gate("gateHHrates", FORWARD, '<reverseRate type="own"/>')
    found = curves(point_cell(tmp_path, own, derived("r", "3 * alpha") + derived("unused", "beta")))
    np.testing.assert_allclose(found, [[0.25] * 4, 2.5 * np.exp(-(VOLTAGES + 40) / 20)], rtol=1e-5)
    with pytest.raises(mljax.InputError, match="in a circle"):
        point_cell(tmp_path, own, derived("r", "3 * beta"))


def test_a_subgates_own_q10_counts(tmp_path):
    q10 = '<q10Settings type="q10Fixed" fixedQ10="{}"/>'.format
    part = f'<subGate id="a" fractionalConductance="1">{q10(3)}{STEADY}{FIXED}</subGate>'
    assert curves(point_cell(tmp_path, gate("gateFractional", q10(2), part)))[1] == pytest.approx(1)


LAGGING = (
    gate("gateHHtauInf", '<steadyState type="own"/>', FIXED),
    '<StateVariable name="u"/>'
    + '<TimeDerivative variable="u" value="(1 / (1 + exp(-45 - v / MV)) - u) / (3 * MS)"/>'
    + derived("x", "0.6 * u"),
)
BLENDED = (
    gate(
        "own",
        f'<a type="gateHHtauInf" id="a" instances="1">{STEADY}{FIXED}</a>',
        f'<b type="gateHHtauInf" id="b" instances="2">{STEADY}{FIXED.replace("6", "20")}</b>',
    ),
    '<DerivedVariable name="x" select="a/q"/><DerivedVariable name="y" select="b/fcond"/>'
    + derived("q", "0.7 * x + 0.3 * y")
    + derived("fcond", "q^instances"),
)


def lagging(state):
    v, u, w = state
    return [(-5 * (v + 20) - 60 * w * (v + 80)) / 20, (sigmoid(v + 45) - u) / 3, (0.6 * u - w) / 6]


def blended(state):
    (v, a, b), steady = state, sigmoid((state[0] + 35) / 8)
    return [
        (-5 * (v + 20) - 60 * (0.7 * a + 0.3 * b**2) * (v + 80)) / 20,
        (steady - a) / 6,
        (steady - b) / 20,
    ]


@pytest.mark.parametrize(
    ("parts", "drift", "first"), [(LAGGING, lagging, 0), (BLENDED, blended, sigmoid(5 / 8))]
)
def test_states_and_gates_within_a_gate_follow_their_equations(tmp_path, unoptimised, parts, drift, first):
    neuron = point_cell(tmp_path, *parts)
    mljax.export(neuron, tmp_path / "again.nml")
    for model in (neuron, mljax.neuron(tmp_path / "again.nml")):
        run = mljax.simulate({"gamma": 0, "sigma": 0}, model=model, duration=30, dt=0.025)
        np.testing.assert_allclose(run.voltage, solve(drift, [-30, first, first], run.time)[0], atol=0.05)
    assert 100 / neuron.gain * neuron.params.C == pytest.approx(2000)


def test_the_filter_knows_that_one_gate_follows_another(tmp_path, unoptimised):
    cell, state = make_cell(point_cell(tmp_path, *LAGGING), {}).astype("f"), np.array([-44, 0.3, 0.2], "f")
    slopes = forecast.sensitivity(
        forecast.linearised(cell, state, state, np.float32(0.1), "euler"), "euler", 1
    )
    steps = [np.subtract(lagging(state + step), lagging(state - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(slopes, np.eye(3) + 0.1 * np.transpose(steps), atol=1e-4)


def test_calcium_without_a_pool_is_0_with_a_warning(tmp_path):
    own = gate("gateHHtauInf", '<steadyState type="own"/>', FIXED)
    with pytest.warns(UserWarning, match="reads caConc.*taken as 0"):
        assert curves(point_cell(tmp_path, own, derived("x", "0.4 + 1000 * caConc")))[0] == pytest.approx(0.4)


def test_what_a_simulator_would_take_differently_is_named(tmp_path):
    with pytest.raises(mljax.InputError, match="no segment '7', only '0'"):
        mljax.neuron(write_cell(tmp_path, 'segmentGroup="body"', 'segment="7"'))
    second = '<specificCapacitance value="3 uF_per_cm2"/><initMemb'
    with pytest.warns(UserWarning) as said:
        assert mljax.neuron(write_cell(tmp_path, "<initMemb", second)).params.C == 3
    words = " ".join(str(one.message) for one in said)
    assert "has 2 of these" in words and "'far': This is left out" in words


GATED = """leak = {{ conductance = 0.1, reversal = -65 }}
gates.n = {{ form = "formulas", steady_state = "{}", tau = 2 }}
channels.K = {{ conductance = 1, reversal = -80, gates = {{ n = 1 }} }}"""


def test_a_steady_state_far_outside_0_to_1_is_refused_but_a_stored_one_opens(tmp_path):
    (path := tmp_path / "cell.toml").write_text(GATED.format("1 / 1 + exp(-(V + 25) / 10)"))
    with pytest.raises(mljax.InputError, match=r"gates.n: At V = -90 mV its steady state is 666"):
        mljax.neuron(path)
    path.write_text(GATED.format("1.3 * sigmoid(V / 5)"))
    with pytest.warns(UserWarning, match="steady state is 1.3"):
        data = mljax.neuron(path).to_dict()
    data["gates"]["n"]["steady_state"] = "600"
    assert mljax.Neuron.from_dict(data).gates["n"].steady_state == "600"
