"""NeuroML: valid by the schema, and the same cell to a reader that knows only the standard."""

import dataclasses
import re
from pathlib import Path

import neuroml
import numpy as np
import pytest
from cells import MORRIS_LECAR_FILE
from lxml import etree

import mljax
from mljax.model import equations
from mljax.model.cell import make_cell

SQUID = mljax.neuron("hodgkin-huxley")
ODD = dataclasses.replace(
    SQUID,
    name="1 <odd> & name",
    gates={
        "m": dataclasses.replace(SQUID.gates["m"], instant=True),
        "h": dataclasses.replace(SQUID.gates["h"], instant=True),
        "n": mljax.SigmoidGate(-50, 15, tau=3),
    },
)
PRIMED = dataclasses.replace(SQUID, name="primed", protocol=mljax.Protocol(first_gate=0.3))
MODELS = ["morris-lecar", "hodgkin-huxley", "adaptive", ODD, PRIMED]
SHAPES = {
    "Exp": np.exp,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "ExpLinear": lambda x: x / (1 - np.exp(-x)),
}


def exported(model, tmp_path):
    mljax.export(model, tmp_path / "cell.nml")
    return etree.parse(tmp_path / "cell.nml")


def number(element, attribute):
    return float(re.match(r"-?[\d.]+", element.get(attribute))[0])


def curve(root, element, voltage, time):
    kind = element.get("type")
    if kind == "fixedTimeCourse":
        return number(element, "tau")
    if standard := re.fullmatch("HH(.*)(Rate|Variable)", kind):
        x = (voltage - number(element, "midpoint")) / number(element, "scale")
        return number(element, "rate") * SHAPES[standard[1]](x)
    names = {"v": voltage, "MV": 1, "MS": 1, "t": time, "exp": np.exp, "sqrt": np.sqrt, "cosh": np.cosh}
    for term in root.find(f"{{*}}ComponentType[@name='{kind}']/{{*}}Dynamics"):
        cases = (case for case in term if eval(case.get("condition", "1").replace(".gt.", ">"), names))
        names[term.get("name")] = eval(next(cases, term).get("value"), names)
    return names[term.get("name")]


def relaxation(root, gate, voltage, time=1):
    """The steady state and the time constant."""
    part = {etree.QName(child).localname: curve(root, child, voltage, time) for child in gate}
    if "forwardRate" in part:
        total = part["forwardRate"] + part["reverseRate"]
        return part.get("steadyState", part["forwardRate"] / total), 1 / total
    return part["steadyState"], part.get("timeCourse", 1e-9)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: mljax.neuron(model).name)
def test_export_is_valid(model, tmp_path):
    schema = Path(neuroml.__file__).parent / "nml" / f"NeuroML_{neuroml.current_neuroml_version}.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(document := exported(model, tmp_path))
    # NEURON stops at a line of 512 characters, and its names are much longer than these.
    assert max(map(len, document.xpath("//@value"))) < 120


@pytest.mark.parametrize("model", MODELS, ids=lambda model: mljax.neuron(model).name)
def test_export_draws_the_same_current_under_voltage_clamp(model, tmp_path):
    """From -70.3 mV to each of many voltages, after 0.5, 5 and 50 ms."""
    root, cell = exported(model, tmp_path).getroot(), make_cell(mljax.neuron(model), {})
    voltage, time = np.meshgrid(np.arange(-100.3, 50, 10), [0.5, 5, 50])
    theirs = 0
    for density in root.iterfind(".//{*}channelDensity"):
        conductance = number(density, "condDensity")
        for gate in root.iterfind(f"{{*}}ionChannel[@id='{density.get('ionChannel')}']/{{*}}gate"):
            (first, _), (last, tau) = (relaxation(root, gate, v) for v in (-70.3, voltage))
            conductance = conductance * (last + (first - last) * np.exp(-time / tau)) ** number(
                gate, "instances"
            )
        theirs += conductance * (number(density, "erev") - voltage)
    before, after = (equations.kinetics(cell, v.astype("f")) for v in (0 * voltage - 70.3, voltage))
    hidden = [
        np.asarray(last + (first - last) * np.exp(-time * np.asarray(rate)).astype("f"))
        for (first, _), (last, rate) in zip(before, after, strict=True)
    ]
    np.testing.assert_allclose(
        theirs, equations.voltage_drift(cell, voltage.astype("f"), hidden), rtol=1e-3, atol=1e-3
    )
    assert np.pi * number(root.find(".//{*}distal"), "diameter") ** 2 == pytest.approx(1000)


def test_an_instant_gate_has_a_value_at_its_midpoint(tmp_path):
    root = exported(ODD, tmp_path).getroot()
    voltage = np.array([-40.0, -40 + 1e-9, -2000, 2000])
    steady = relaxation(root, root.find(".//{*}gate[@id='gate_m']"), voltage)[0]
    assert steady == pytest.approx([1 / (1 + 4 * np.exp(-25 / 18))] * 2 + [0, 1], abs=1e-6)


@pytest.mark.parametrize(("model", "gate", "first"), [("morris-lecar", "U", 0.2), (PRIMED, "n", 0.3)])
def test_gates_start_where_the_protocol_says(model, gate, first, tmp_path):
    root = exported(model, tmp_path).getroot()
    assert relaxation(root, root.find(f".//{{*}}gate[@id='gate_{gate}']"), -60.0, time=0)[0] == first


def test_two_fits_of_one_model_can_share_a_network(tmp_path):
    fit, names = mljax.load(Path(__file__).parents[1] / "stored" / "result-2.json")[0], []
    for one in (fit, dataclasses.replace(fit, params=fit.params.replace(g_K=1.0))):
        mljax.export(one, tmp_path / "cell.nml", overwrite=True)
        root = etree.parse(tmp_path / "cell.nml").getroot()
        names.append({part.get("id") or part.get("name") for part in (root, *root)})
    assert len(names[0]) > 10 and not names[0] & names[1]


def test_the_command_line_exports_a_model(cli, tmp_path):
    (tmp_path / "cell.toml").write_text(MORRIS_LECAR_FILE)
    for model in ("cell.toml", "hodgkin-huxley"):
        assert cli("export", model, "cell.nml", "--overwrite").code == 0
        mljax.export(model, tmp_path / "same.nml", overwrite=True)
        assert (tmp_path / "cell.nml").read_text() == (tmp_path / "same.nml").read_text()
    assert "damaged" not in cli("predict", "cell.toml", "cell.csv").err
