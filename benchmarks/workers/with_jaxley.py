"""Jaxley, as in its paper (Deistler et al. 2025): many starts at once, and normalised gradient steps.

The loss compares differentiable features. Starts are screened without gradients, and later ones are drawn
near the best so far.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxley as jx
import numpy as np
from cell_task import H_REVERSAL_MV, H_SCALE_MV, H_TAU_MS, Task
from jax_devices import over_devices
from jaxley import channels
from jaxley.solver_gate import solve_inf_gate_exponential

DT = 0.05
STARTS = 4 * jax.device_count()
SCREENINGS, DESCENT_STEPS, ROUNDS_TO_A_RESTART = 40, 20, 8
FIRST_STEP, LAST_STEP = 0.03, 0.004  # in shares of the ranges
RNG = np.random.default_rng(0)

Batched = Callable[[np.ndarray], np.ndarray]
Ranked = tuple[np.ndarray, np.ndarray]  # the best candidates, and their losses

JAXLEY_NAMES = {
    **{"capacitance": "capacitance", "g_leak": "Leak_gLeak", "e_leak": "Leak_eLeak", "g_na": "Na_gNa"},
    **{"g_k": "K_gK", "g_m": "Km_gKm", "g_h": "H_g", "e_na": "eNa", "e_k": "eK", "v_t": "vt"},
    **{"v_h": "H_half", "tau_m": "Km_taumax", "pace_na": "Na_pace", "pace_k": "K_pace"},
}


def paced(kind: type) -> channels.Channel:
    class Paced(kind):
        def update_states(self, states: Any, dt: Any, v: Any, params: Any) -> Any:
            return super().update_states(states, dt * params[f"{kind.__name__}_pace"], v, params)

    channel = Paced(kind.__name__)
    channel.channel_params[f"{kind.__name__}_pace"] = 1.0
    return channel


class H(channels.Channel):
    def __init__(self) -> None:
        self.current_is_in_mA_per_cm2 = True
        super().__init__("H")
        self.channel_params, self.channel_states = {"H_g": 1e-5, "H_half": -80.0}, {"H_r": 0.1}
        self.current_name = "i_H"

    def init_state(self, states: Any, v: Any, params: Any, delta_t: Any) -> Any:
        return {"H_r": jax.nn.sigmoid((params["H_half"] - v) / H_SCALE_MV)}

    def update_states(self, states: Any, dt: Any, v: Any, params: Any) -> Any:
        steady = self.init_state(states, v, params, dt)["H_r"]
        return {"H_r": solve_inf_gate_exponential(states["H_r"], dt, steady, H_TAU_MS)}

    def compute_current(self, states: Any, v: Any, params: Any) -> Any:
        return params["H_g"] * states["H_r"] * (v - H_REVERSAL_MV)


def simulator(task: Task) -> Callable[..., Any]:
    """From a candidate, a first voltage and a current, to the voltage after each step."""
    cell, parts = (
        jx.Compartment(),
        [channels.Leak(), paced(channels.Na), paced(channels.K), channels.Km(), H()],
    )
    for part in parts:
        cell.insert(part)
    cell.set("radius", 10.0)
    cell.set("length", task.area_um2 / (20 * np.pi))
    cell.record("v", verbose=False)

    def simulate(shares: Any, first: Any, current: Any) -> Any:
        ranges = task.ranges().items()
        values = {JAXLEY_NAMES[name]: one.at(x) for (name, one), x in zip(ranges, shares, strict=True)}
        gates = {name: x for part in parts for name, x in part.init_state({}, first, values, DT).items()}
        state = None
        for name, value in (values | gates | {"v": first}).items():
            state = cell.data_set(name, value, state)
        stimuli, lengths = cell.data_stimulate(current, None), [-(-len(current) // 100), 100]
        options = {"param_state": state, "data_stimuli": stimuli, "checkpoint_lengths": lengths}
        return jx.integrate(cell, delta_t=DT, **options)[0, 1 : len(current) + 1]

    return simulate


def windows(count: int, length: int) -> np.ndarray:
    """Smooth and overlapping, so that a spike's time has a gradient. They add up to 1 everywhere."""
    distance = np.linspace(0, count - 1, length)[:, None] - np.arange(count)[None]
    return np.where(np.abs(distance) < 1, np.cos(np.pi * distance / 2) ** 2, 0).astype("f")


def features(task: Task, voltages: Any) -> dict[str, Any]:
    """Of (sweeps, steps)."""

    def by_millisecond(values: Any) -> Any:
        each = round(1 / DT)
        return values[:, : values.shape[1] // each * each].reshape(len(values), -1, each).sum(2)

    above = jax.nn.sigmoid((voltages - (task.threshold + task.peak) / 2) / 2)
    spikes = by_millisecond(jax.nn.relu(jnp.diff(above)))
    level = by_millisecond(jnp.minimum(voltages, task.threshold + 5)[:, 1:]) * DT
    fine = windows(spikes.shape[1] // 50, spikes.shape[1])
    return {
        "count": spikes.sum(1),
        "counts": spikes @ windows(6, spikes.shape[1]),
        "level": level @ (fine / fine.sum(0)),
        "peak": voltages.max(),
        "width": jnp.log((above.sum() * DT + 0.01) / (spikes.sum() + 0.01)),
    }


def distance(ours: dict[str, Any], wanted: dict[str, Any]) -> Any:
    """In about the tolerances of the final scores."""
    off, tolerance = {name: jnp.abs(ours[name] - wanted[name]) for name in ours}, 1 + 0.1 * wanted["count"]
    firing = ((off["count"] + off["counts"].sum(1)) / tolerance).mean()
    return firing + off["level"].mean() / 2 + off["peak"] / 15 + off["width"] / 0.5


def screen(task: Task, losses_of: Batched, best: np.ndarray, lowest: np.ndarray) -> Ranked:
    """A quarter of the trials are drawn anew, and the others near the best."""
    for _ in range(SCREENINGS):
        trials = np.tile(best, (4, 1))
        trials += RNG.uniform(0.01, 0.2, (len(trials), 1)) * RNG.normal(size=trials.shape)
        trials[::4] = RNG.uniform(size=best.shape)
        trials = np.clip(trials, 0, 1)
        task.record(losses := losses_of(trials), trials)
        order = np.argsort(np.append(lowest, losses))[:STARTS]
        best, lowest = np.vstack([best, trials])[order], np.append(lowest, losses)[order]
    return best, lowest


def descend(task: Task, with_slopes: Batched, best: np.ndarray, lowest: np.ndarray) -> Ranked:
    shares, momentum = best, np.zeros_like(best)
    for step in np.geomspace(FIRST_STEP, LAST_STEP, DESCENT_STEPS):
        found = with_slopes(shares)
        losses, slopes = found[:, 0], np.nan_to_num(found[:, 1:], posinf=0, neginf=0).astype(float)
        task.record(losses, shares)
        best, lowest = np.where((losses < lowest)[:, None], shares, best), np.fmin(losses, lowest)
        momentum = 0.6 * momentum + 0.4 * slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-12)
        shares = np.clip(shares - step * momentum, 0, 1)
    return best, lowest


def search(task: Task, loss: Callable[[Any], Any]) -> None:
    losses_of = partial(over_devices(lambda _, x: loss(x)), 0)
    with_slopes = partial(over_devices(lambda _, x: jnp.append(*jax.value_and_grad(loss)(x))), 0)
    for number in itertools.takewhile(lambda _: not task.is_over(), itertools.count()):
        if number % ROUNDS_TO_A_RESTART == 0:
            ranked = RNG.uniform(size=(STARTS, len(task.ranges()))), np.full(STARTS, np.inf)
        ranked = descend(task, with_slopes, *screen(task, losses_of, *ranked))


def main() -> None:
    task = Task()
    steps = np.arange(0, task.time[-1], DT)

    def on_steps(rows: np.ndarray, shift: float) -> np.ndarray:
        return np.array([np.interp(steps + shift, task.time, row) for row in rows], "f")

    simulate = jax.vmap(simulator(task), (None, 0, 0))
    wanted, currents = features(task, on_steps(task.voltages, DT)), on_steps(task.currents, 0)
    firsts = task.voltages[:, 0].astype("f")
    search(task, lambda shares: distance(features(task, simulate(shares, firsts, currents)), wanted))

    def predict(shares: np.ndarray) -> np.ndarray:
        found = jax.jit(simulate)(shares, task.test_first_voltages, on_steps(task.test_currents, 0))
        return np.array([np.interp(task.time, steps + DT, row) for row in np.asarray(found)])

    task.answer(predict)


if __name__ == "__main__":
    main()
