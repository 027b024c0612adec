"""mljax, through its public functions."""

import sys
from typing import Any

import jax.numpy as jnp
from jax_devices import filter_over_devices, over_devices
from protocol import DT, FREE, U0, Filter, Fitter, serve

import mljax


def make_filter(particles: int, proposal: Any = "transition") -> Filter:
    options: dict[str, Any] = {"u0": U0, "scheme": "euler", "proposal": proposal, "particles": particles}
    return filter_over_devices(lambda key, v: mljax.log_likelihood(mljax.PAPER, v, DT, key=key, **options))


def make_fitter(**options: Any) -> Fitter:
    """mljax is given no start: finding one is part of its time."""

    def fit(key: Any, voltage: Any) -> Any:
        params = mljax.estimate(key, voltage, DT, u0=U0, scheme="euler", **options).params
        return jnp.stack([params[name] for name in FREE])

    run = over_devices(fit)
    return lambda voltages, starts: run(0, voltages)


if __name__ == "__main__":
    efforts = [(f"{count} iterations", make_fitter(iterations=count)) for count in (16, 64)]
    if "direct" in sys.argv[3:]:
        efforts = [("defaults", make_fitter(method="direct"))]
    serve(make_filter, efforts, best_filter=(lambda particles: make_filter(particles, "guided"), 4))
