"""The neuron of Traub and Miles (1991) under two fluctuating conductances, with an integrator of its own."""

from math import exp, expm1

import numpy as np
from scipy import signal

import mljax

DT, NOISE = 0.05, 0.3
INPUTS = {"excitation": (0.08, 0.025, 2.7), "inhibition": (0.2, 0.06, 10.5)}  # the mean, sd and tau
_SUBSTEPS = 10


def _gate(opening, closing):
    return mljax.RateGate(mljax.Rate(*opening), mljax.Rate(*closing))


CELL = mljax.Neuron(
    name="Traub-Miles",
    parameters={"gamma": 0.05, "sigma": 0.0},
    leak=mljax.Channel(0.045, -80),
    gates={
        "m": _gate(("exponential-linear", 1.28, -45, 4), ("exponential-linear", 1.4, -18, -5)),
        "h": _gate(("exponential", 0.128, -41, -18), ("sigmoid", 4, -18, 5)),
        "n": _gate(("exponential-linear", 0.16, -43, 5), ("exponential", 0.5, -48, -40)),
    },
    channels={"Na": mljax.Channel(50, 50, {"m": 3, "h": 1}), "K": mljax.Channel(10, -90, {"n": 4})},
    protocol=mljax.Protocol(dt=DT),
)


def _slopes(v, m, h, n, excitation, inhibition, shift):
    u = v - shift
    outward = 0.045 * (v + 80) + 50 * m**3 * h * (v - 50) + 10 * n**4 * (v + 90)
    return (
        -outward - excitation * v - inhibition * (v + 75),
        0.32 * (u + 45) / -expm1(-(u + 45) / 4) * (1 - m) - 0.28 * (u + 18) / expm1((u + 18) / 5) * m,
        0.128 * exp(-(u + 41) / 18) * (1 - h) - 4 / (1 + exp(-(u + 18) / 5)) * h,
        0.032 * (u + 43) / -expm1(-(u + 43) / 5) * (1 - n) - 0.5 * exp(-(u + 48) / 40) * n,
    )


def record(seed, duration=2000, shift=0.0, swell=0.0):
    """A trace and its true inputs. `shift` moves the kinetics, and the means `swell` by that share."""
    rng, step, count = np.random.default_rng(seed), DT / _SUBSTEPS, round(duration / DT) * _SUBSTEPS
    envelope, inputs = 1 + swell * np.sin(2 * np.pi * step * np.arange(count) / 1500), {}
    for name, (mean, sd, tau) in INPUTS.items():
        kept = exp(-step / tau)
        shocks = sd * np.sqrt(1 - kept**2) * rng.normal(size=count)
        inputs[name] = mean * envelope + signal.lfilter([1], [1, -kept], shocks)
    v, m, h, n, voltage = -65.0, 0.0, 1.0, 0.0, []
    kicks = 0.05 * step**0.5 * rng.normal(size=count)
    for *drive, kick in np.column_stack([*inputs.values(), kicks]).tolist():
        voltage.append(v)
        dv, dm, dh, dn = _slopes(v, m, h, n, *drive, shift)
        half = step / 2
        dv, dm, dh, dn = _slopes(v + half * dv, m + half * dm, h + half * dh, n + half * dn, *drive, shift)
        v, m, h, n = v + step * dv + kick, m + step * dm, h + step * dh, n + step * dn
    recorded = np.array(voltage[::_SUBSTEPS]) + NOISE * rng.normal(size=count // _SUBSTEPS)
    return mljax.Trace(recorded, DT), {name: values[::_SUBSTEPS] for name, values in inputs.items()}


def scores(found, truth):
    """For each input: the correlation, the band's coverage, and the mean's error as a share."""
    return {
        name: (
            np.corrcoef(found.estimate[name], values)[0, 1],
            np.mean(np.abs(found.estimate[name] - values) < 1.96 * found.sd[name]),
            found.statistics[name]["mean"]["value"] / INPUTS[name][0] - 1,
        )
        for name, values in truth.items()
    }
