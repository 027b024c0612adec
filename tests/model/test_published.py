"""Published neurons, typed in or imported, against SciPy's integration of their equations."""

import dataclasses
import io
import os
import tomllib
from pathlib import Path

import neuroml
import numpy as np
import published
import pytest
from lxml import etree
from published import crossings, exact_path, solve, write_cell

import mljax
from mljax.api.designs import plan_study, with_simulator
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


def test_the_temperature_is_never_assumed_or_ignored_in_silence(tmp_path):
    path = write_cell(tmp_path, ' temperature="22degC"', "")
    with pytest.warns(UserWarning, match="runs at 6.3 degrees.*--temperature"):
        assert mljax.neuron(path).temperature == 6.3
    assert mljax.neuron(path, temperature=36).gates["Na_h"].measured_at == 12
    with pytest.warns(UserWarning, match="Nothing in hodgkin-huxley depends"):
        assert mljax.neuron("hodgkin-huxley", temperature=20) == mljax.neuron("hodgkin-huxley")
    with pytest.raises(mljax.OptionError, match="in degrees Celsius"):
        mljax.neuron(path, temperature=309)


BORROWING = """
temperature = 22
leak = { conductance = 0.1, reversal = -65 }
parameters = { Na_h_pace = 2, V_Na = 55 }
pools.Ca = { rest = 1e-4, tau = 30, influx = 1e-5 }
channels.Na = { file = "channels/Na.channel.nml", conductance = 35, reversal = "V_Na" }
channels.KCa = { file = "cell.nml", id = "KCa", conductance = 0.5, reversal = -90 }
"""


def test_a_model_file_borrows_channels_and_then_needs_their_files_no_more(tmp_path):
    whole = mljax.neuron(write_cell(tmp_path))
    (tmp_path / "own.toml").write_text(BORROWING)
    neuron = mljax.neuron(tmp_path / "own.toml")
    assert all(neuron.gates[name] == whole.gates[name] for name in ("Na_h", "KCa_z"))
    assert neuron.free == ("V_Na", "g_Na", "g_KCa", "I", "gamma") and neuron.params.Na_h_pace == 2
    assert "file" not in str(neuron.to_dict()) and mljax.Neuron.from_dict(neuron.to_dict()) == neuron
    with pytest.raises(mljax.OptionError, match="Unknown key 'file'"):  # as in a result from elsewhere
        mljax.Neuron.from_dict(tomllib.loads(BORROWING))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (' id = "KCa",', "", "Choose one of its ion channels.*'pas', 'K', 'Ca', 'KCa', 'Na'"),
        ("pools.Ca", "# ", "needs caConc.*Add that pool"),
        ("temperature = 22", "", "gates.Na_h: This depends on the temperature"),
        ("Na.channel", "Nav.channel", "Nav.channel.nml: cannot open it"),
        ('id = "KCa"', 'id = "KCa", gates = {}', "The channel's file gives this"),
        ("reversal = -90", 'reversal = "nernst"', "channels.KCa: Missing: ion"),
        ("reversal = -90", 'reversal = -90, ion = "K"', "There is no pool 'K'"),
        ("reversal = -90", 'permeability = 1, ion = "Ca"', "conductance: .*since it has a permeability"),
        (", influx = 1e-5", "", "pools.Ca: Missing: influx"),
        ("influx = 1e-5", 'first = 1, change = "-Ca"', "pools.Ca.rest: .*since it has a change"),
    ],
)
def test_a_mistake_in_a_borrowed_channel_or_a_pool_is_named(tmp_path, old, new, words):
    write_cell(tmp_path)
    (tmp_path / "own.toml").write_text(BORROWING.replace(old, new))
    with pytest.raises(mljax.InputError, match=words):
        mljax.neuron(tmp_path / "own.toml")


INCLUDE = '<include href="channels/Na.channel.nml"/>'
BOMB = '<!DOCTYPE a [<!ENTITY a "aaaaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">]><neuroml'
DOUBLING = "".join(f'<DerivedVariable name="u{k}" value="u{k + 1} + u{k + 1}"/>' for k in range(20))
RESET = '<OnCondition test="q .gt. 1"><StateAssignment variable="q" value="0"/></OnCondition><OnStart>'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</segment>", '</segment><segment id="1"/>', "2 segments, which are several compartments"),
        ("<member ", '<property tag="numberInternalDivisions" value="5"/><member ', "several compartments"),
        (
            '<ionChannelPassive id="pas"',
            '<ionChannelKS id="pas"',
            "ionChannelKS 'pas': This is a kinetic scheme",
        ),
        ('type="boundGate"', 'type="gateKS"', "gate 'z': A kinetic scheme"),
        ('type="boundGate"', 'type="otherGate"', "otherGate, is no gate"),
        ("<channelDensityGHK ", "<channelDensityPump ", "channelDensityPump 'CaG_all': mljax cannot read"),
        ("<spikeThresh", "<channelDensityNonUniform/><spikeThresh", "channelDensityNonUniform"),
        ('<species id="ca" ion="ca"', '<species id="na" ion="na"', "not that of na"),
        ("<OnStart>", RESET, "OnCondition: A gate with events"),
        ("<OnStart>", "<Regime/><OnStart>", "Regime: mljax cannot read"),
        ("(1 - q) - q)", "(1 - q) - q * q)", "does not relax"),
        ("caConc / (caConc + half)", "caConc / half", "starts away from its steady state"),
        ('type="flooredTime"', 'type="missing"', "missing, is not defined"),
        ("+ 33", "+ 33 + t / VOLT", "changes with time"),
        ("+ 33", "+ 33 + rate", "in a circle"),
        ("+ 33", "+ naConc", "needs naConc, which is unknown"),
        ("+ 33", "+ random(1)", r"Na.channel.nml, line \d+, DerivedVariable 'u': Unknown function"),
        ('+ 33"/>', f'+ u0"/><DerivedVariable name="u20" value="v"/>{DOUBLING}', "too large"),
        ('extends="baseVoltageDepTime"', 'extends="flooredTime"', "It extends itself"),
        ('erev="55mV"', 'erev="55ms"', "wrong unit. Give it a unit such as mV"),
        ('erev="55mV"', 'erev="55"', "wrong unit"),
        ('erev="55mV"', 'erev="55 volts"', "Cannot read erev"),
        ('segmentGroup="body"', 'segmentGroup="bodie"', "no segmentGroup 'bodie'"),
        (INCLUDE, "", "Its ionChannel, 'Na', is not defined"),
        (INCLUDE, INCLUDE + '<ionChannel id="Na"/>', "defines this differently"),
        (INCLUDE, '<include href="https://localhost/Na.nml"/>', "Only local files"),
        (INCLUDE, '<include href="."/>', "no such file"),
        ('id="sodium">', 'id="sodium"><include href="../cell.nml"/>', "includes itself"),
        ("<neuroml", BOMB, "DOCTYPE and its entities"),
        ("<network ", "<a>" * 100 + "<network ", "nested too deeply"),
        (
            "<network ",
            '<cell id="twin"/><network ',
            "as in cell.nml#everything. It has: 'everything', 'twin'",
        ),
        ("<spikeThresh", "<channelDensity/>" * 300 + "<spikeThresh", "the limit is 256"),
        ("</cell>", "", "not valid XML"),
        ("UTF-8", "nonsense", "not valid XML"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, old, new, words):
    with pytest.raises(mljax.InputError, match=words):
        mljax.neuron(write_cell(tmp_path, old, new))


def test_other_kinds_of_file_are_refused(tmp_path):
    write_cell(tmp_path)
    (tmp_path / "point.nml").write_text('<neuroml><izhikevichCell id="a"/></neuroml>')
    (tmp_path / "old.xml").write_text("<channelml/>")
    (tmp_path / "large.nml").write_text("<neuroml>" + " " * 2**24 + "</neuroml>")
    cases = {"channels/Na.channel.nml": "as a channel's `file`", "point.nml": "izhikevichCell 'a'"}
    cases |= {"old.xml": "not NeuroML 2", "large.nml": "16,777,216 bytes"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.nml")
        cases["pipe.nml"] = "no such file"
    for name, words in cases.items():
        with pytest.raises(mljax.InputError, match=words):
            mljax.neuron(tmp_path / name)


def test_one_of_several_cells_is_chosen_by_its_id(tmp_path):
    alone = mljax.neuron(write_cell(tmp_path))
    path = write_cell(tmp_path, "<cell ", '<cell id="twin"/><cell ')
    assert mljax.neuron(f"{path}#everything") == alone
    with pytest.raises(mljax.InputError, match="Choose one of its cells"):
        mljax.neuron(f"{path}#other")


def test_the_ghk_driving_force_with_a_conductance(tmp_path):
    change = 'channelDensityNernst id="CaN_all"', 'channelDensityGHK2 id="CaN_all"'
    cell = make_cell(mljax.neuron(write_cell(tmp_path, *change)), {})
    voltage, scale = np.array([-70, -20, 1e-4, 30.0]), 25 * (273.15 + published.TEMPERATURE) / 293.15 / 2
    x, hidden = voltage / scale, [0.5 + 0 * voltage] * 5  # 0.5 mM, so that the outward part counts
    force = -scale * (1 - 0.5 / 2 * np.exp(x)) * x / np.expm1(x)
    ours = equations.currents_along(cell, voltage, hidden)["CaN"]
    np.testing.assert_allclose(ours, 0.3 * published.sigmoid((voltage + 20) / 9) ** 2 * force, rtol=1e-5)


def test_a_file_may_be_included_twice(tmp_path):
    twice = mljax.neuron(write_cell(tmp_path, INCLUDE, INCLUDE + INCLUDE.replace('"ch', '"./ch')))
    assert twice == mljax.neuron(write_cell(tmp_path))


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


def test_a_printed_model_is_utf8_in_any_locale(cli, tmp_path, monkeypatch):
    path = write_cell(tmp_path)
    path.write_bytes(published.CELL.replace("everything", "Zoë").encode())
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("model", path).code == 0 and tomllib.loads(out.buffer.getvalue().decode())["name"] == "Zoë"
