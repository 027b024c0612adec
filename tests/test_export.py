"""NeuroML: valid by the schema, and the same cell to a reader that knows only the standard."""

import dataclasses
import re
from pathlib import Path

import neuroml
import numpy as np
import pytest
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
MODELS = ["morris-lecar", "hodgkin-huxley", "adaptive", ODD]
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


def curve(root, element, voltage):
    kind = element.get("type")
    if kind == "fixedTimeCourse":
        return number(element, "tau")
    if standard := re.fullmatch("HH(.*)(Rate|Variable)", kind):
        x = (voltage - number(element, "midpoint")) / number(element, "scale")
        return number(element, "rate") * SHAPES[standard[1]](x)
    formula = root.find(f"{{*}}ComponentType[@name='{kind}']//{{*}}DerivedVariable[@exposure]").get("value")
    return eval(formula, {"V": voltage, "MS": 1, "exp": np.exp})


def relaxation(root, gate, voltage):
    """The steady state and the time constant."""
    part = {etree.QName(child).localname: curve(root, child, voltage) for child in gate}
    if "forwardRate" in part:
        total = part["forwardRate"] + part["reverseRate"]
        return part["forwardRate"] / total, 1 / total
    return part["steadyState"], part.get("timeCourse", 1e-9)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: mljax.neuron(model).name)
def test_export_is_valid(model, tmp_path):
    schema = Path(neuroml.__file__).parent / "nml" / f"NeuroML_{neuroml.current_neuroml_version}.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(exported(model, tmp_path))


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
