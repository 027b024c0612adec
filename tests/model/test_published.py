"""Published neurons, typed in or imported, against SciPy's integration of their equations."""

import dataclasses
from pathlib import Path

import neuroml
import numpy as np
import published
import pytest
from lxml import etree
from published import crossings, exact_path, solve, write_cell

import mljax
from mljax.jobs.study.designs import plan_study, with_simulator
from mljax.model import equations
from mljax.model.cell import make_cell

pytestmark = pytest.mark.usefixtures("unoptimised")

QUIET = {"gamma": 0, "sigma": 0}

# The Connor-Stevens model, in the form that chapter 6 of Dayan & Abbott's Theoretical Neuroscience gives it.
CONNOR_STEVENS = """
[parameters]
g_A = 47.7
I = 12

[leak]
conductance = 0.3
reversal = -17

[channels]
Na = { conductance = 120, reversal = 55, gates = { m = 3, h = 1 } }
K = { conductance = 20, reversal = -72, gates = { n = 4 } }
A = { conductance = "g_A", reversal = -75, gates = { a = 3, b = 1 } }

[gates.m]
form = "formulas"
opening = "0.38 * (V + 29.7) / (1 - exp(-0.1 * (V + 29.7)))"
closing = "15.2 * exp(-0.0556 * (V + 54.7))"

[gates.h]
form = "formulas"
opening = "0.266 * exp(-0.05 * (V + 48))"
closing = "3.8 / (1 + exp(-0.1 * (V + 18)))"

[gates.n]
form = "formulas"
opening = "0.02 * (V + 45.7) / (1 - exp(-0.1 * (V + 45.7)))"
closing = "0.25 * exp(-0.0125 * (V + 55.7))"

[gates.a]
form = "formulas"
steady_state = "(0.0761 * exp(0.0314 * (V + 94.22)) / (1 + exp(0.0346 * (V + 1.17))))^(1/3)"
tau = "0.3632 + 1.158 / (1 + exp(0.0497 * (V + 55.96)))"

[gates.b]
form = "formulas"
steady_state = "(1 / (1 + exp(0.0688 * (V + 53.3))))^4"
tau = "1.24 + 2.678 / (1 + exp(0.0624 * (V + 50)))"

[protocol]
first_voltage = -68
"""


def connor_stevens_gates(v):
    """The steady states and rates of m, h, n, a and b."""
    opening = np.array(
        [
            0.38 * (v + 29.7) / -np.expm1(-0.1 * (v + 29.7)),
            0.266 * np.exp(-0.05 * (v + 48)),
            0.02 * (v + 45.7) / -np.expm1(-0.1 * (v + 45.7)),
        ]
    )
    closing = 15.2 * np.exp(-0.0556 * (v + 54.7)), 3.8 / (1 + np.exp(-0.1 * (v + 18)))
    total = opening + np.array([*closing, 0.25 * np.exp(-0.0125 * (v + 55.7))])
    a = np.cbrt(0.0761 * np.exp(0.0314 * (v + 94.22)) / (1 + np.exp(0.0346 * (v + 1.17))))
    taus = 0.3632 + 1.158 / (1 + np.exp(0.0497 * (v + 55.96))), 1.24 + 2.678 / (1 + np.exp(0.0624 * (v + 50)))
    return np.r_[opening / total, a, (1 + np.exp(0.0688 * (v + 53.3))) ** -4], np.r_[
        total, 1 / np.array(taus)
    ]


def test_connor_stevens_from_its_formulas(tmp_path):
    def slopes(state):
        (v, m, h, n, a, b), (steady, rate) = state, connor_stevens_gates(state[0])
        outward = 120 * m**3 * h * (v - 55) + 20 * n**4 * (v + 72) + 47.7 * a**3 * b * (v + 75)
        return np.r_[12 - outward - 0.3 * (v + 17), rate * (steady - state[1:])]

    (tmp_path / "cell.toml").write_text(CONNOR_STEVENS)
    run = mljax.simulate(QUIET, model=tmp_path / "cell.toml", duration=100, dt=0.01, substeps=4)
    exact = solve(slopes, np.r_[-68, connor_stevens_gates(-68.0)[0]], run.time)
    spikes = crossings(run.time, exact[0])
    assert len(spikes) >= 4
    np.testing.assert_allclose(crossings(run.time, run.voltage), spikes, atol=0.02)
    np.testing.assert_allclose(run.voltage[:1500], exact[0, :1500], atol=0.01)


@pytest.mark.filterwarnings("ignore:.*steady state is 1.2")
def test_a_steady_state_above_1_is_followed_even_with_gate_noise():
    """As Connor and Stevens's a is at the top of a spike."""
    gate = mljax.FormulaGate(steady_state=1.2, tau=1)
    neuron = mljax.Neuron(
        leak=mljax.Channel(0.1, -60), gates={"a": gate}, channels={"A": mljax.Channel(1, -60, {"a": 1})}
    )
    assert mljax.simulate(model=neuron, duration=20, u0=0.5).gates["a"][-1] == pytest.approx(1.2, abs=1e-3)


def quiet_run(neuron, picoamperes=50.0, **options):
    return mljax.simulate(
        QUIET, model=neuron, duration=60, dt=0.01, current=np.full(6001, picoamperes), **options
    )


def test_an_imported_cell_follows_its_equations(tmp_path):
    neuron = mljax.neuron(write_cell(tmp_path))
    run = quiet_run(neuron, substeps=4)
    exact = exact_path(run.time, 50)
    spikes = crossings(run.time, exact[0])
    assert len(spikes) >= 3 and exact[-1].max() > 5 * exact[-1, 0]
    np.testing.assert_allclose(crossings(run.time, run.voltage), spikes, atol=0.02)
    np.testing.assert_allclose(run.gates["Ca"], exact[-1], atol=0.01 * exact[-1].max())
    assert neuron.free == ("g_K", "g_KCa", "g_Na", "g_CaN", "p_CaG", "g_L", "I", "gamma")
    assert (neuron.temperature, neuron.unit("p_CaG"), neuron.params.p_CaG) == (22, "um/s", 0.5)


def test_a_shift_and_a_pace_act_on_any_form_of_gate():
    """Moving every potential by 7 mV moves the trace, and warming is the same as a faster pace."""
    squid = mljax.neuron("hodgkin-huxley")

    def changed(neuron_keys, **keys):
        gates = {name: dataclasses.replace(gate, **keys) for name, gate in squid.gates.items()}
        return dataclasses.replace(squid, gates=gates, **neuron_keys)

    warm = changed({"temperature": 6.3, "shift": 3.0}, shift=4.0, q10=3, measured_at=6.3)
    moved = QUIET | {name: squid.params[name] + 7 for name in ("V_Na", "V_K", "V_L")}
    ours = mljax.simulate(moved, model=mljax.neuron(warm, temperature=11.3), duration=20, v0=-58.0).voltage
    paced = mljax.simulate(QUIET, model=changed({}, pace=3**0.5), duration=20).voltage
    np.testing.assert_allclose(ours - 7, paced, atol=0.1)
    assert np.abs(paced - mljax.simulate(QUIET, model=squid, duration=20).voltage).max() > 20


def test_the_ghk_driving_force_with_a_conductance(tmp_path):
    change = 'channelDensityNernst id="CaN_all"', 'channelDensityGHK2 id="CaN_all"'
    cell = make_cell(mljax.neuron(write_cell(tmp_path, *change)), {})
    voltage, scale = np.array([-70, -20, 1e-4, 30.0]), 25 * (273.15 + published.TEMPERATURE) / 293.15 / 2
    x, hidden = voltage / scale, [0.5 + 0 * voltage] * 5  # 0.5 mM, so that the outward part counts
    force = -scale * (1 - 0.5 / 2 * np.exp(x)) * x / np.expm1(x)
    ours = equations.currents_along(cell, voltage, hidden)["CaN"]
    np.testing.assert_allclose(ours, 0.3 * published.sigmoid((voltage + 20) / 9) ** 2 * force, rtol=1e-5)


def with_everything_changed(neuron):
    """What an import never has: two pools, a pump, a dendrite, standard gates, and every function."""
    values = {"V_shift": 1.5, "Na_h_shift": -2, "Na_h_pace": 1.3, "K_n_fast_pace": 1.7, "I": 0.5}
    odd = "sigmoid(min(V, 0) / 30) * if(not (V < -50 and Deep > 0), 1, 1 + expm1(floor(V / 200)) * log10(2))"
    change = "2e-5 * max(inward, 0) - 4e-4 * Deep / (Deep + 1e-3)"
    own = {"w": mljax.SigmoidGate(-30, 8, 5, shift=2, pace=2, q10=2, measured_at=30)}
    own |= {"y": mljax.FormulaGate(steady_state=odd)}
    return dataclasses.replace(
        neuron,
        parameters={**neuron.parameters, **values},
        gates={**neuron.gates, **own},
        channels={**neuron.channels, "CaN": dataclasses.replace(neuron.channels["CaN"], reversal="ghk")}
        | {"CaD": mljax.Channel(0.2, "nernst", {"w": 1, "y": 1}, ion="Deep")},
        pools={**neuron.pools, "Deep": mljax.Pool(first=1e-4, change=change)},
        loads={"near": mljax.Load(0.2, 3)},
        protocol=mljax.Protocol(first_voltage=-60, first_gate=0.3),
    )


@pytest.mark.parametrize(
    "change", [lambda neuron: neuron, with_everything_changed], ids=["as read", "changed"]
)
def test_a_cell_survives_a_round_trip(tmp_path, change):
    neuron = change(mljax.neuron(write_cell(tmp_path)))
    mljax.export(neuron, tmp_path / "out.nml")
    again = mljax.neuron(tmp_path / "out.nml")
    ours, theirs = quiet_run(neuron), quiet_run(again)
    spikes = crossings(ours.time, ours.voltage)
    assert len(spikes) >= 2
    np.testing.assert_allclose(crossings(theirs.time, theirs.voltage), spikes, atol=0.01)
    assert len(again.hidden) == len(neuron.hidden) and again.temperature == published.TEMPERATURE


def test_formulas_and_calcium_are_exported_within_the_schema(tmp_path):
    neuron = mljax.neuron(write_cell(tmp_path))
    plain = dataclasses.replace(neuron.channels["K"], gates={"K_n_fast": 3, "K_n_slow": 1}, factor="Ca < 1")
    mljax.export(dataclasses.replace(neuron, channels={**neuron.channels, "K": plain}), tmp_path / "out.nml")
    schema = Path(neuroml.__file__).parent / "nml" / f"NeuroML_{neuroml.current_neuroml_version}.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(etree.parse(tmp_path / "out.nml"))


def test_the_command_line_converts_and_simulates_a_cell(cli, tmp_path):
    path = write_cell(tmp_path)
    assert cli("model", path, "own.toml", "--temperature", 30).code == 0
    assert mljax.neuron("own.toml") == mljax.neuron(path, temperature=30)
    options = "--model", path, "--steps=-10", "--duration", 100, "--params", "quiet.json"
    (tmp_path / "quiet.json").write_text('{"gamma": 0, "sigma": 0, "g_K": 0, "g_KCa": 0, "g_Na": 0}')
    assert "pA make" not in cli("simulate", "cell.csv", *options).err
    lowest = np.loadtxt("cell.csv", delimiter=",", skiprows=1)[:, 1].min()
    assert lowest == pytest.approx(-65 - 10 * 100 / published.AREA_UM2 / 0.1, abs=0.1)


def test_a_neuron_with_huge_conductances_is_simulated_finely_enough():
    """At the usual step, a study of such a cell was biased by a whole standard error."""
    squid = mljax.neuron("hodgkin-huxley")
    stiff = dataclasses.replace(squid, parameters={**squid.parameters, "C": 0.2})
    default, coarse, fine = (
        mljax.simulate(QUIET, model=stiff, duration=5, substeps=n).voltage for n in (None, 5, 100)
    )
    assert np.abs(default - fine).max() < np.abs(coarse - fine).max() / 4
    plan = with_simulator(
        plan_study({"model": stiff}, stiff.free, make_cell(stiff, {}), 100, 0.05), stiff, 0.05
    )
    assert plan.substeps >= plan.method.filter.substeps > 5
