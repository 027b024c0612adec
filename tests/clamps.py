"""Cells in voltage clamp, worked out without mljax."""

import tomllib

import numpy as np
from scipy import signal

import mljax

DT = 0.1

# A potassium channel that opens slowly and inactivates, with its conductance in nS.
CHANNEL_FILE = """
name = "Kv"
gain = 1
free = ["g_Kv", "a_half", "a_k", "a_tau", "b_half", "b_tau"]
parameters = { g_Kv = 10, a_half = -20, a_k = 10, a_tau = 10, b_half = -50, b_tau = 100, V_K = -90 }
leak = { conductance = 0, reversal = -80 }
channels.Kv = { conductance = "g_Kv", reversal = "V_K", gates = { a = 2, b = 1 } }
gates.a = { form = "sigmoid", midpoint = "a_half", scale = "a_k", tau = "a_tau" }
gates.b = { form = "sigmoid", midpoint = "b_half", scale = -8, tau = "b_tau" }
"""
TRUTH = {"g_Kv": 25.0, "a_half": -30.0, "a_k": 7.0, "a_tau": 18.0, "b_half": -42.0, "b_tau": 160.0}
LEVELS = np.arange(-60.0, 31, 15)


def channel():
    return mljax.Neuron.from_dict(tomllib.loads(CHANNEL_FILE))


def steps(levels=LEVELS, holding=-90.0, times=(20, 320), duration=400, dt=DT):
    time = dt * np.arange(round(duration / dt))
    return np.where((time >= times[0] - 1e-9) & (time < times[1] - 1e-9), np.array(levels)[:, None], holding)


def channel_current(command, p=TRUTH):
    """Exact for a command that holds between its samples."""

    def gate(half, k, tau):
        steady, decay = 1 / (1 + np.exp(-(command - half) / k)), np.exp(-DT / tau)
        return steady[0] + signal.lfilter([0, 1 - decay], [1, -decay], steady - steady[0])

    a, b = gate(p["a_half"], p["a_k"], p["a_tau"]), gate(p["b_half"], -8, p["b_tau"])
    return p["g_Kv"] * a**2 * b * (command + 90)


def clamped(command, current, dt=DT, **more):
    return mljax.Trace(command, dt, current, current_unit="pA", clamp="voltage", **more)


def channel_sweeps(p=TRUTH, noise=10.0, seed=0):
    random = np.random.default_rng(seed)
    return [
        clamped(row, channel_current(row, p) + random.normal(0, noise, len(row)), sweep=k)
        for k, row in enumerate(steps())
    ]


def circuit_current(
    command, access=10.0, membrane=500.0, capacitance=30.0, rest=0.0, khz=3.0, pipette=0.0, dt=0.05
):
    """A resistor and a capacitor behind an access resistance, through a Bessel filter. In MOhm, pF and pA."""
    access, membrane = access / 1000, membrane / 1000
    own = np.array([access * membrane * capacitance, access + membrane])
    admittance = np.polyadd([membrane * capacitance, 1], np.polymul([pipette, 0], own))
    above, below = signal.bessel(4, 2 * np.pi * khz, analog=True, norm="mag")
    system = np.polymul(admittance, above), np.polymul(own, below)
    change = signal.lsim(system, command - command[0], dt * np.arange(len(command)), interp=False)[1]
    return change + (command[0] - rest) / (access + membrane)


def circuit_sweeps(levels=(-80.0, -80.0), noise=2.0, **circuit):
    random, commands = np.random.default_rng(1), steps(levels, -70.0, (20, 120), 200, 0.05)
    return [
        clamped(x, circuit_current(x, **circuit) + random.normal(0, noise, len(x)), 0.05) for x in commands
    ]
