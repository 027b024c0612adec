"""pypomp's functional interface: `pfilter`, and iterated filtering (`mif`) for estimates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax_devices import filter_over_devices, over_devices
from protocol import CELL, DT, FREE, U0, Filter, Fitter, coefficients, serve
from pypomp import functional

SAMPLES = 2001
POSITIVE = ("g_L", "g_Ca", "g_K", "gamma", "phi")

# Of the random walk, per step: over a whole trace it adds up to a few standard errors.
WALK = {
    "g_L": 0.006,
    "g_Ca": 0.004,
    "g_K": 0.006,
    "gamma": 0.001,
    "V_K": 0.3,
    "phi": 0.008,
    "V_Ca": 0.4,
    "I": 0.04,
}


# At time i the state is U[i - 1] and the covariate V[i - 1], so the first move is masked.
def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
    return {"U": U0}


@pypomp.vectorized
def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
    gate = X_["U"]
    _, _, offset, decay, spread = coefficients(jnp, CELL | theta_, covars["V"])
    noise = jnp.sqrt(spread * jnp.maximum(gate * (1 - gate), 0)) * jax.random.normal(key, gate.shape)
    return {"U": jnp.where(t > 0, offset + decay * gate + noise, gate)}


def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
    base, slope, *_ = coefficients(jnp, CELL | theta_, covars["V"])
    return jax.scipy.stats.norm.logpdf(Y_["increment"], base + slope * X_["U"], theta_["gamma"] * DT**0.5)


def rescale(function: Any) -> Any:
    return lambda theta: {
        name: function(value) if name in POSITIVE else value for name, value in theta.items()
    }


TIMES = np.arange(SAMPLES, dtype=float)
TEMPLATE = pypomp.Pomp(
    ys=pd.DataFrame({"increment": 0.0}, index=TIMES[1:]),
    theta=pypomp.PompParameters({name: CELL[name] for name in FREE}),
    statenames=["U"],
    t0=0.0,
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    par_trans=pypomp.ParTrans(rescale(jnp.log), rescale(jnp.exp)),
    nstep=1,
    covars=pd.DataFrame({"V": 0.0}, index=TIMES),
).to_struct()
ORDER = np.array([FREE.index(name) for name in TEMPLATE.param_names])


def with_data(voltage: Any) -> Any:
    lagged = jnp.concatenate([voltage[:1], voltage[:-1]])
    return TEMPLATE._replace(ys=jnp.diff(voltage)[:, None], covars_extended=lagged[:, None])


def make_filter(particles: int) -> Filter:
    theta = jnp.array([[CELL[name] for name in TEMPLATE.param_names]])
    return filter_over_devices(
        lambda key, v: functional.pfilter(with_data(v), theta, particles, key[None, None], thresh=0.0)[
            "logLik"
        ][0, 0]
    )


def make_fitter(particles: int, iterations: int) -> Fitter:
    # Cooled to a twentieth by the last iteration.
    walk = pypomp.RWSigma(WALK).geometric_cooling(0.05 ** (50 / iterations))

    def fit(key: Any, voltage: Any, start: Any) -> Any:
        history = functional.mif(
            with_data(voltage), start[None, ORDER], particles, iterations, walk, key[None]
        )[1]
        return history[0, -1, np.argsort(ORDER)]

    run = over_devices(fit)
    return lambda voltages, starts: run(0, voltages, starts)


if __name__ == "__main__":
    serve(make_filter, [("mif, 500 particles, 60 iterations", make_fitter(500, 60))])
