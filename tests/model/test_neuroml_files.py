"""Reading NeuroML cells and borrowed channels: what is chosen, and what is refused."""

import io
import os
import tomllib

import published
import pytest
from published import write_cell

import mljax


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
    (tmp_path / "empty.nml").write_text("<neuroml/>")
    (tmp_path / "old.xml").write_text("<channelml/>")
    (tmp_path / "large.nml").write_text("<neuroml>" + " " * 2**24 + "</neuroml>")
    cases = {"empty.nml": "no cell and no ion channel", "point.nml": "izhikevichCell 'a'"}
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


def test_a_file_may_be_included_twice(tmp_path):
    twice = mljax.neuron(write_cell(tmp_path, INCLUDE, INCLUDE + INCLUDE.replace('"ch', '"./ch')))
    assert twice == mljax.neuron(write_cell(tmp_path))


def test_a_printed_model_is_utf8_in_any_locale(cli, tmp_path, monkeypatch):
    path = write_cell(tmp_path)
    path.write_bytes(published.CELL.replace("everything", "Zoë").encode())
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("model", path).code == 0 and tomllib.loads(out.buffer.getvalue().decode())["name"] == "Zoë"


def test_a_borrowing_neuron_is_tracked_as_a_published_cell(tmp_path):
    write_cell(tmp_path)
    (tmp_path / "own.toml").write_text(BORROWING + 'fit.method = "tracking"')
    neuron = mljax.neuron(tmp_path / "own.toml")
    assert (neuron.leak.conductance, neuron.params.g_L, neuron.shift) == ("g_L", 0.1, "V_shift")
    assert neuron.fit.parameters["g_Na"].start == "35 * model_width / width"


def test_a_conductance_that_runs_to_its_bound_is_not_ok():
    def passive(conductance):
        return mljax.Neuron(
            parameters={"g_L": conductance}, leak=mljax.Channel("g_L", -65), free=["g_L", "gamma"]
        )

    trace = mljax.simulate(model=passive(1.0), duration=100)
    fit = mljax.fit(trace.voltage, dt=0.1, model=passive(1e-4))
    assert fit.status == "unidentified" and "g_L ran to the upper bound" in fit.message
