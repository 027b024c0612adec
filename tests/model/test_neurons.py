"""Neurons as data: in Python, in files, and in saved results."""

import copy
import pickle
import tomllib

import jax
import numpy as np
import pytest
from cells import MORRIS_LECAR_FILE
from oracles import squid_coefficients
from scipy import integrate

import mljax
from mljax.model import equations
from mljax.model.cell import make_cell
from mljax.numerics.curves import exponential_linear

SQUID = mljax.neuron("hodgkin-huxley")


def test_squid_equations_are_hodgkin_and_huxleys():
    rng, cell = np.random.default_rng(0), make_cell(SQUID, {"C": 1.3})
    v, gates = np.r_[-40, -55, rng.uniform(-100, 60, 198)], rng.uniform(0.01, 0.99, (3, 200))
    drift, diffusion = squid_coefficients(cell, np.array([v, *gates]))
    ours = [equations.voltage_drift(cell, v, gates), *equations.hidden_drift(cell, v, gates)]
    np.testing.assert_allclose(ours, drift, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(equations.gate_diffusion(cell, v, gates), diffusion[1:], rtol=1e-3)
    assert list(SQUID.parameters) == ["g_Na", "g_K", "g_L", "V_Na", "V_K", "V_L", "I", "C", "gamma", "sigma"]


def test_exponential_linear_rate_is_smooth_through_zero():
    x = np.linspace(-1, 1, 2000)
    np.testing.assert_allclose(exponential_linear(x), x / -np.expm1(-x), rtol=2e-6)
    slopes = jax.vmap(jax.grad(exponential_linear))(x)
    np.testing.assert_allclose(slopes, np.gradient(x / -np.expm1(-x), x, edge_order=2), rtol=1e-4)


def test_every_kind_of_part_simulates_as_its_equations_say():
    neuron = mljax.Neuron(
        parameters={"k": 7.0, "E": -85.0, "I": 30.0, "gamma": 1.0},
        leak=mljax.Channel(0.2, -60),
        gates={
            "a": mljax.SigmoidGate(-40, "k"),
            "b": mljax.SigmoidGate(-55, "-k", tau=6),
            "c": mljax.RateGate(
                mljax.Rate("sigmoid", 2, -30, 5), mljax.Rate("exponential", 0.5, -30, -20), True
            ),
        },
        channels={
            "one": mljax.Channel(3, "E", {"a": 2, "b": 1}),
            "two": mljax.Channel(1, "E", {"b": 1, "c": 1}),
        },
        loads={"dendrite": mljax.Load(0.5, 4)},
    )
    run = mljax.simulate({"gamma": 0, "sigma": 0}, model=neuron, duration=30, u0={"b": 0.9})

    def drift(_, state):
        v, b, w = state
        opening = 2 / (1 + np.exp(-(v + 30) / 5))
        a, c = 1 / (1 + np.exp(-(v + 40) / 7)), opening / (opening + 0.5 * np.exp(-(v + 30) / 20))
        outward = 0.2 * (v + 60) + (3 * a**2 * b + b * c) * (v + 85) + 0.5 * (v - w)
        return 30 - outward, (1 / (1 + np.exp((v + 55) / 7)) - b) / 6, (v - w) / 4

    exact = integrate.solve_ivp(drift, (0, 30.01), [-65, 0.9, -65], t_eval=run.time, rtol=1e-9).y
    np.testing.assert_allclose([run.voltage, run.gates["b"], run.gates["dendrite"]], exact, atol=0.01)
    assert run.gate.shape == (301, 2) and neuron.free == ("k", "E", "I", "gamma")


def test_measurement_noise_is_added_to_the_same_path():
    clean, noisy = (mljax.simulate(model=SQUID, measurement_noise=sd) for sd in (None, 0.5))
    errors = (noisy.voltage - clean.voltage) / 0.5
    assert clean.time[[1, -1]].tolist() == [0.05, 150] and clean.voltage[0] == -65
    assert abs(errors.std() - 1) < 4 / 6000**0.5 and abs(np.mean(errors[1:] * errors[:-1])) < 4 / 3000**0.5


def test_a_neuron_survives_every_round_trip():
    for neuron in (SQUID, mljax.neuron(), mljax.Neuron.from_dict(tomllib.loads(MORRIS_LECAR_FILE))):
        copies = (
            mljax.Neuron.from_dict(neuron.to_dict()),
            pickle.loads(pickle.dumps(neuron)),
            copy.deepcopy(neuron),
        )
        assert all(one == neuron and hash(one) == hash(neuron) for one in copies)
    assert mljax.neuron() != SQUID


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("g_K = 0.4", "g_K = 0,4", r"not valid TOML.*line 8"),
        ("g_K = 0.4", "g_K = -0.4", r"parameters.g_K: A conductance cannot be negative"),
        ("g_K = 0.4", 'g_K = "0.4"', r"parameters.g_K: Give a finite number"),
        ("g_K = 0.4", "g_K = nan", r"parameters.g_K: Give a finite number"),
        ("g_K = 0.4", "g_K = 1" + "0" * 400, r"parameters.g_K: Give a finite number"),
        ("g_K = 0.4", "g_K = 0.4\ng_A = 1", r"parameters.g_A: No part of the neuron uses it"),
        ("g_K = 0.4", "g_K = { value = 0.4, bounds = [1, 2] }", r"parameters.g_K.bounds: .*outside"),
        ("g_K = 0.4", "g_K = { value = 0.4, prior = { mean = 1, sd = 0 } }", r"g_K.prior.sd: .*positive"),
        ("g_K = 0.4", 'g_K = 0.4\n"=cmd()" = 1', r"cannot be a name"),
        ("g_K = 0.4", "g_K = 0.4\ngain = 1", r"parameters.gain: mljax uses this name"),
        ("V4 = 30", "V4 = -30", r'parameters.V4: .*"-name"'),
        ('conductance = "g_K"', 'conductance = "gk"', r"channels.K.conductance: .*Did you mean g_K"),
        ('conductance = "g_K"', 'conductanse = "g_K"', r"channels.K: .*Did you mean conductance"),
        ('conductance = "g_K", ', "", r"channels.K: Missing: conductance"),
        ('conductance = "g_K"', """conductance = "__import__('os').abort()\"""", r"Unknown parameter"),
        ('conductance = "g_K"', 'conductance = "V1"', r"V1 is in use as midpoint"),
        ("w = 1 }", "w = 1.5 }", r"channels.K.gates.w: .*whole number"),
        ("w = 1 }", "u = 1 }", r"channels.K.gates: Unknown gate 'u'"),
        ('w = { form = "morris-lecar"', 'w = { form = "boltzmann"', r"gates.w.form: Unknown form"),
        ('"V_Ca", "I"]', '"V_Ca", "J"]', r"free: Unknown parameter 'J'"),
        ("[channels]", "[channel]", r"Did you mean channels"),
        ("[leak]", "[[leak]]", r"leak: Give a table"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_in_a_file_is_named_with_its_place(tmp_path, old, new, words):
    (tmp_path / "cell.toml").write_text(MORRIS_LECAR_FILE.replace(old, new))
    with pytest.raises(mljax.InputError, match=f"cell.toml: .*{words}"):
        mljax.neuron(tmp_path / "cell.toml")


@pytest.mark.parametrize("seed", range(3))
def test_any_wrong_value_gives_a_clear_error_or_a_neuron(seed):
    rng, junk = np.random.default_rng(seed), [None, [], {}, [[]], "", "-", True, -1, 0, 1e40, {"a": {}}, "I"]
    refused = 0
    for _ in range(300):
        table = data = SQUID.to_dict()
        key = rng.choice(list(table))
        while isinstance(table[key], dict) and table[key] and rng.random() < 0.8:
            table = table[key]
            key = rng.choice(list(table))
        table[key] = junk[rng.integers(len(junk))]
        try:
            mljax.Neuron.from_dict(data)
        except mljax.OptionError as error:
            refused += ": " in str(error)
    assert refused > 240


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_is_read(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(("# 6.3 °C" + MORRIS_LECAR_FILE).replace("\n", "\r\n").encode(encoding))
    assert mljax.neuron(tmp_path / "a.toml") == mljax.Neuron.from_dict(tomllib.loads(MORRIS_LECAR_FILE))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "hodgkin_huxley"}, "Did you mean hodgkin-huxley"),
        ({"model": 3}, "built-in's name"),
        ({"model": SQUID, "free": ["phi"]}, "Unknown parameter"),
        ({"model": SQUID, "free": ["V_L", "I"]}, "give it a prior"),
        ({"model": SQUID, "scheme": "trapezoid"}, "midpoint"),
        ({"model": SQUID, "method": "complete"}, "morris-lecar"),
        ({"model": SQUID, "u0": {"U": 0.1}}, "Unknown dynamic gate"),
        ({"model": SQUID, "substeps": 10**6}, "from 1 to 1000"),
        ({"measurement_noise": 0.5, "method": "saem"}, "SAEM cannot serve"),
        ({"measurement_noise": -1}, "from 0 to"),
        ({"measurement_noise": "guess"}, "finite number"),
        ({"priors": {"V1": (0, 1)}}, "not free"),
        ({"priors": {"g_K": (0.4, 0)}}, "positive"),
        ({"priors": {"I": mljax.Prior(1, 1, log=True)}}, "positive lower bound"),
        ({"gains": lambda count: 2.0}, "from 0 to 1"),
    ],
)
def test_wrong_options_are_explained(options, words):
    with pytest.raises(mljax.OptionError, match=words):
        mljax.study(**options)
