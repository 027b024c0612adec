"""It clears JAX's caches, so it has a file of its own, which runs before anything is in them."""

import jax
import numpy as np

import mljax
from mljax.numerics import recursions


def test_the_accelerators_path_gives_the_cpus_study(monkeypatch, request):
    options = {"replicates": 8, "bootstrap": 20}
    usual = mljax.study(**options)
    request.getfixturevalue("unoptimised")
    request.getfixturevalue("accelerated")
    monkeypatch.setattr(recursions, "_ACCELERATOR_UNROLLING", 2)  # more takes a CPU minutes to compile
    monkeypatch.setattr(recursions, "_GENERAL_UNROLLING", 2)
    jax.clear_caches()
    other = mljax.study(**options)
    jax.clear_caches()
    assert other.status == usual.status and usual.ok.sum() >= 5
    # Rounding can change a resampling, and so SAEM's Monte Carlo error: 0.1 se for the median trace.
    distance = (np.abs(other.estimates - usual.estimates) / usual.se)[usual.ok].max(1)
    assert np.median(distance) < 0.1 * 2**0.5 and distance.max() < 1
    assert not np.array_equal(other.estimates, usual.estimates)
