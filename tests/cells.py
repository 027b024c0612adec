"""Recordings made for the tests."""

from functools import cache

import numpy as np
from oracles import FAST
from scipy import signal

import mljax

HELD = {name: FAST[name] for name in ("V1", "V2", "V3", "V4", "sigma")}


def fast_cell(duration=250, seed=0, **options):
    run = mljax.simulate(FAST, duration=duration, v0=-56.0, u0=0.12, seed=seed, **options)
    return mljax.Trace(run.voltage, 0.1, options.get("current"))


@cache
def hodgkin_huxley(duration=250, dt=0.05):
    """A cell that Morris-Lecar does not describe: three gates, adaptation, and an amplifier's filter."""
    step, rng = 0.01, np.random.default_rng(0)
    v, h, n, slow, kept = -64.0, 0.78, 0.09, 0.0, []
    for shock in rng.normal(size=round(duration / step)):
        # The interneuron of Wang & Buzsaki (1996), with a slow potassium current added.
        opening = 0.1 * (v + 35) / -np.expm1(-(v + 35) / 10)
        m = opening / (opening + 4 * np.exp(-(v + 60) / 18))
        current = 2.5 - 35 * m**3 * h * (v - 55) - (9 * n**4 + slow) * (v + 90) - 0.1 * (v + 65)
        h += 3 * step * (0.07 * np.exp(-(v + 58) / 20) * (1 - h) - h / (1 + np.exp(-(v + 28) / 10)))
        n += (
            3
            * step
            * (0.01 * (v + 34) / -np.expm1(-(v + 34) / 10) * (1 - n) - 0.125 * np.exp(-(v + 44) / 80) * n)
        )
        slow += step * (0.02 * (v > -10) - slow / 80)
        v += step * current + 0.3 * step**0.5 * shock
        kept.append(v)
    filtered = signal.lfilter(*signal.bessel(4, 6.0, fs=1 / step), np.array(kept) + 64) - 64
    stride = round(dt / step)
    return mljax.Trace(filtered[::stride] + rng.normal(0, 0.05, len(kept) // stride), dt)


def spike_train(width=1.0, height=80.0, rest=-65.0, count=5, noise=0.1, samples_per_width=20):
    """Gaussian bumps of the given width at half height."""
    dt = width / samples_per_width
    time = np.arange(0, 12 * width * count, dt)
    distance = (time % (12 * width) - 6 * width) / width
    return mljax.Trace(
        rest + height * 0.5 ** (4 * distance**2) + np.random.default_rng(0).normal(0, noise, len(time)), dt
    )


def write_csv(path, trace):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[trace.time, trace.voltage], "%.4f", ",", header="time_ms,V_mV", comments="")
    return path


MORRIS_LECAR_FILE = """
name = "by hand"
free = ["g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I"]

[parameters]
g_L = 0.1
g_Ca = 0.22
g_K = 0.4
V_L = -60
V_Ca = 120
V_K = -84
I = 4.5
phi = 0.04
V1 = -1.2
V2 = 18
V3 = 2
V4 = 30

[leak]
conductance = "g_L"
reversal = "V_L"

[gates]
w = { form = "morris-lecar", midpoint = "V3", scale = "V4", rate = "phi" }
m = { form = "morris-lecar", midpoint = "V1", scale = "V2" }

[channels]
K = { conductance = "g_K", reversal = "V_K", gates = { w = 1 } }
Ca = { conductance = "g_Ca", reversal = "V_Ca", gates = { m = 1 } }
"""


def adapting_cell(
    currents, dt=0.1, noise=1, seed=0, sodium_factor=1, potassium_factor=1, leak_factor=1, h_factor=1
):
    """(sweeps, samples) in mV under `currents` in pA: Wang & Buzsaki's cell, with adaptation and sag."""
    step, rng = 0.025, np.random.default_rng(seed)
    v, h, n, slow, sag = np.outer([-66.0, 0.8, 0.08, 0.0, 0.14], np.ones(len(currents)))
    kept = []
    for current in np.transpose(currents) / 100:
        kept.append(v)
        for shock in rng.normal(size=(round(dt / step), len(v))):
            opening = 0.1 * (v + 35) / -np.expm1(-(v + 35) / 10)
            m = opening / (opening + 4 * np.exp(-(v + 60) / 18))
            outward = (
                35 * sodium_factor * m**3 * h * (v - 55)
                + (9 * potassium_factor * n**4 + slow) * (v + 90)
                + 0.1 * leak_factor * (v + 70)
                + 0.05 * h_factor * sag * (v + 30)
            )
            h = h + 3 * step * (0.07 * np.exp(-(v + 58) / 20) * (1 - h) - h / (1 + np.exp(-(v + 28) / 10)))
            rising = 0.01 * (v + 34) / -np.expm1(-(v + 34) / 10)
            n = n + 3 * step * (rising * (1 - n) - 0.125 * np.exp(-(v + 44) / 80) * n)
            slow = slow + step * (0.012 * (v > -10) - slow / 150)
            sag = sag + step * (1 / (1 + np.exp((v + 80) / 8)) - sag) / 40
            v = v + step * (current - outward) + 0.05 * noise * step**0.5 * shock
    return np.transpose(kept) + rng.normal(0, 0.1 * noise, np.shape(currents))


@cache
def step_sweeps():
    time = np.arange(6000) * 0.1
    currents = np.outer(np.arange(-100, 451, 50), (time >= 50) & (time < 550))
    return [
        mljax.Trace(voltage, 0.1, current, sweep=k, current_unit="pA")
        for k, (voltage, current) in enumerate(zip(adapting_cell(currents), currents, strict=True))
    ]


def stepped_cell(amplitudes=(50, 100, 150), seed=0):
    """(sweeps, 5000) voltages and currents at 0.1 ms: a passive membrane, with a spike for each 50 pA."""
    time, rng = 0.1 * np.arange(5000), np.random.default_rng(seed)
    currents = np.outer(amplitudes, (time >= 100) & (time < 400)).astype(float)
    voltages = -68 + signal.lfilter([0, 0.001], [1, -0.99], currents) + rng.normal(0, 0.1, currents.shape)
    for voltage, amplitude in zip(voltages, amplitudes, strict=True):
        for peak in 130 + 45 * np.arange(amplitude // 50):
            voltage += 85 * 0.5 ** (4 * (time - peak) ** 2)
    return voltages, currents


def spike_times(voltage, dt=0.1):
    return dt * np.flatnonzero((voltage[1:] > -10) & (voltage[:-1] <= -10))
