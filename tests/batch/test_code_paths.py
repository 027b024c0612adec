"""A faster route gives the plain one's answer, and the accelerator's route is short."""

from types import SimpleNamespace

import jax
import jax.extend.core
import numpy as np
import pytest
from cells import fast_cell
from oracles import FAST

import mljax
from mljax.batch import mapping, padding
from mljax.batch.layouts import MIB, Layout, plan_layout
from mljax.filters import innovations, particle, swarm
from mljax.filters.choice import choose_filter
from mljax.filters.scalar.proposals import make_plan, scalar_proposal
from mljax.model.cell import Cell, make_cell
from mljax.numerics import linear_recursions, reductions
from mljax.simulation.schemes import discretise


def trips(program):
    """Through loops, one after another. One that ends on a condition counts once."""
    total = 0
    for equation in program.eqns:
        inner = max(map(trips, jax.extend.core.jaxprs_in_params(equation.params)), default=0)
        length, unroll = (equation.params.get(name, 1) for name in ("length", "unroll"))
        total += length * inner + (-(-length // unroll) if 0 < unroll < length else 0)
    return total


def test_a_whole_replicate_is_a_short_chain_on_an_accelerator(accelerated):
    """The simulator makes 1,024 trips, and each of SAEM's 16 iterations about 130. No filter adds to them."""
    assert 1024 + 16 * 101 < trips(jax.make_jaxpr(mljax.replicate)(jax.random.key(0)).jaxpr) < 3500


@pytest.mark.parametrize(
    ("card_gib", "asked_mib", "lanes"), [(None, None, 3200), (60, None, 12800), (60, 100, 100)]
)
def test_an_accelerators_chunks_fill_their_share_of_its_memory(
    accelerated, monkeypatch, card_gib, asked_mib, lanes
):
    card = SimpleNamespace(memory_stats=lambda: card_gib and {"bytes_limit": card_gib * 2**30})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert plan_layout(10**6, MIB, asked_mib, alone=True) == Layout(1, lanes)
    assert plan_layout(30, MIB, asked_mib, alone=True) == Layout(1, 50)
    assert plan_layout(30, 10**6 * MIB, asked_mib) == Layout(1, 1)


def test_studies_of_other_sizes_share_every_program():
    mljax.study(replicates=20)
    compiled = mapping._program.cache_info().misses
    assert len(mljax.study(replicates=1).status) == 1 and mapping._program.cache_info().misses == compiled


def test_traces_of_other_lengths_share_every_program():
    mljax.fit(fast_cell(250))
    compiled = mapping._program.cache_info().misses
    assert mljax.fit(fast_cell(900)).status == "ok"
    assert mapping._program.cache_info().misses == compiled


@pytest.mark.parametrize("general", [False, True])
def test_a_filter_in_stretches_is_the_whole_filter(general):
    if general:
        cell, dt = make_cell(mljax.neuron("hodgkin-huxley"), {}), 0.025
        voltage = mljax.simulate(model="hodgkin-huxley", duration=60, dt=dt).voltage
    else:
        cell, dt, voltage = Cell(FAST), 0.1, fast_cell().voltage
    # The second sweep begins on the last sample of a stretch.
    series = padding.roomy(padding.join_sweeps([mljax.Trace(x, dt) for x in np.split(voltage, [511])], None))
    likelihood, cell = (
        choose_filter(cell, "midpoint", "gaussian", dt, 2 if general else None),
        cell.astype("f"),
    )
    whole = jax.jit(likelihood.run)(cell, series).log_likelihoods
    parts = jax.jit(likelihood.log_likelihoods)(cell, series)
    assert np.count_nonzero(whole) == len(voltage) - 2
    np.testing.assert_allclose(parts, whole, atol=5e-3, rtol=1e-3)


def test_stored_paths_are_the_rebuilt_ones(monkeypatch):
    series = padding.join_sweeps([mljax.Trace(fast_cell().voltage[:303], 0.1)], None, 303)
    settings = swarm.ParticleSettings("guided", 20, "systematic", 10)

    def paths():
        proposal = choose_filter(Cell(FAST), "euler", "gaussian", 0.1, None).proposal(
            Cell(FAST), series, "guided"
        )
        return particle.sample_paths(proposal, jax.random.key(0), settings, 3)[0]

    stored = jax.jit(lambda: paths())()
    monkeypatch.setattr(swarm, "_MOST_STORED_BYTES", 0)
    assert np.ptp(stored, axis=0).max() > 1e-3
    np.testing.assert_allclose(jax.jit(lambda: paths())(), stored, atol=1e-5)


def test_an_updated_guide_still_steers_and_is_corrected_for_exactly():
    """The voltage is so quiet that a guide merely kept from the nearby cell would lose the gate."""
    truth = mljax.PAPER.replace(I=5.5, gamma=0.1)
    series = padding.join_sweeps([mljax.Trace(mljax.simulate(truth, dt=0.2).voltage, 0.2)], None, 1001)
    near, steps = (discretise(Cell(p), series, "midpoint") for p in (truth.replace(g_K=0.404), truth))
    settings = swarm.ParticleSettings("guided", 8, "systematic", 20)

    @jax.jit
    def heights(guide_steps):
        proposal = scalar_proposal(steps, "guided", None, make_plan(guide_steps, "guided", None))
        keys = jax.random.split(jax.random.key(0), 64)
        return jax.vmap(lambda key: particle.particle_filter(proposal, key, settings).log_likelihood)(keys)

    ratios = np.exp(heights(near) - heights(steps).mean())
    assert ratios.std() < 0.3
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 64**0.5


@pytest.mark.parametrize("size", [5, 32, 48, 112, 240, 256, 1000])
def test_reductions_are_numpys(size):
    rng = np.random.default_rng(size)
    weights, whole = rng.exponential(size=size).astype("f"), np.sort(rng.integers(0, size + 2, size, "i"))
    total, top, counts = jax.jit(
        lambda x, k: (reductions.running_sum(x), reductions.highest(x), reductions.counts_up_to(k))
    )(weights, whole)
    np.testing.assert_allclose(total, np.cumsum(weights, dtype=float), rtol=1e-5)
    assert top == weights.max()
    np.testing.assert_array_equal(counts, np.searchsorted(whole, np.arange(size), "right"))


@pytest.mark.parametrize("size", [1, 15, 16, 333])
def test_an_unrolled_affine_recursion_is_the_plain_loop(size):
    (slope, shift), plain = np.random.default_rng(size).uniform(-1, 1, (2, size)).astype("f"), [0.0]
    for a, b in zip(slope, shift, strict=True):
        plain.append(a * plain[-1] + b)
    np.testing.assert_allclose(jax.jit(linear_recursions.affine)(slope, shift), plain[1:], atol=1e-5)


def test_the_vectorised_log1p_keeps_its_relative_precision():
    x = np.geomspace(1e-12, 1e12, 2000, dtype="f")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(innovations._log1p)))(x)
    np.testing.assert_allclose(values, np.log1p(x.astype(float)), rtol=2e-6)
    np.testing.assert_allclose(slopes, 1 / (1 + x.astype(float)), rtol=1e-6)


def test_spare_lanes_change_no_path():
    few, many = (mljax.simulate(duration=20, paths=count).voltage for count in (3, 5))
    assert len(many) == 5
    np.testing.assert_allclose(many[:3], few, atol=1e-3)


def test_items_are_dealt_evenly_to_the_devices():
    for count in range(1, 13):
        seats = Layout(3, 4).seats(count)
        shares = np.bincount(seats // 4, minlength=3)
        assert len(set(seats)) == count and np.ptp(shares) <= 1
        assert all(seat % 4 < shares[seat // 4] for seat in seats)
