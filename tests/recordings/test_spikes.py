"""Spikes are counted right, whatever else is in the trace."""

import numpy as np
import pytest
from cells import fast_cell, spike_train, stepped_cell, write_csv
from scipy import signal

import mljax
from mljax.features.measurement import of_recording
from mljax.recordings import peaks, quality, selection
from mljax.recordings.spikes import find_spikes

TIME = 0.1 * np.arange(5000)
STEP = ((TIME >= 100) & (TIME < 400)).astype(float)
NOISE = np.random.default_rng(0).normal(0, 0.15, 5000)


def bump(time, at, width, fall=1.0):
    """Of height 1; its fall is `fall` times as slow as its rise."""
    half = width / (1 + fall) * np.where(time < at, 1, fall)
    return 0.5 ** (((time - at) / half) ** 2)


def charged(current, tau=10.0, dt=0.1):
    return signal.lfilter([0, 1 - np.exp(-dt / tau)], [1, -np.exp(-dt / tau)], current)


def count(voltage, current=None, dt=0.1):
    return len(find_spikes(mljax.Trace(voltage, dt, current)).peaks)


def random_recording(seed):
    """A train on a step, with noise, hum and artefacts; and its spikes' times."""
    rng = np.random.default_rng(seed)
    width = np.exp(rng.uniform(np.log(0.35), np.log(12)))
    dt, interval = min(0.1, width / rng.uniform(5, 20)), width * np.exp(rng.uniform(np.log(4), np.log(40)))
    times = 130 + interval * np.cumsum(rng.uniform(1, 1.3, rng.integers(0, 12)))
    end = 160 + np.max(times, initial=130) + 5 * width
    time = np.arange(0, end + 120, dt)
    step = ((time >= 100) & (time < end)).astype(float)
    least = 8 + max(15, 10 * width**0.5)
    first = rng.uniform(least, 110)
    heights = first + (rng.uniform(least, first) - first) * (1 - 0.5 ** np.arange(len(times)))
    voltage = rng.uniform(-75, -55) + rng.uniform(5, 30) * charged(step, dt=dt)
    fall = rng.uniform(1, 2)
    for at, height in zip(times, heights, strict=True):
        voltage += height * bump(time, at, width, fall)
    voltage += rng.uniform(0, 2) * np.sin(2 * np.pi * rng.choice([0.05, 0.06]) * time)
    for at in rng.choice([20, 50, 80, end + 60], rng.integers(0, 4), replace=False):
        back = rng.choice([0, 0.6]) * bump(time, at + 0.25, 0.2)
        voltage += (
            rng.choice([-1, 1]) * rng.uniform(20, 200) * (bump(time, at, rng.uniform(0.08, 0.2)) - back)
        )
    voltage += rng.uniform(0, 35) * (step - charged(step, 0.3, dt))
    return (
        mljax.Trace(voltage + rng.normal(0, rng.uniform(0.05, 1), len(time)), dt, step if seed % 2 else None),
        times,
        width,
    )


def test_counts_across_heights_widths_rates_noise_hum_and_artefacts():
    wrong = []
    for seed in range(300):
        trace, times, width = random_recording(seed)
        found = trace.time[find_spikes(trace).peaks]
        if len(found) != len(times) or (np.abs(found - times) > width / 2).any():
            wrong.append((seed, len(found), len(times)))
    assert not wrong


@pytest.mark.parametrize(
    ("times", "heights", "width", "plateau"),
    [
        (110 + 2.5 * np.arange(116), 24 + 46 * 0.5 ** np.arange(116), 0.6, 5),
        (150 + 4.5 * np.arange(5), [80, 50, 38, 32, 28], 1.5, 25),
        (150 + 35 * np.arange(7), [18] * 7, 4, 40),
        (150 + 35 * np.arange(7), [18] * 7, 4, 10),
    ],
    ids=["shrinking", "burst", "small on a high plateau", "small and slow"],
)
def test_trains_that_a_share_of_the_tallest_would_miss(times, heights, width, plateau):
    spikes = sum(height * bump(TIME, at, width) for at, height in zip(times, heights, strict=True))
    assert count(-68 + plateau * charged(STEP) + spikes + NOISE) == len(times)


@pytest.mark.parametrize("width", [100, 220, 450])
def test_a_heart_cells_plateau_is_a_spike_and_a_steps_response_is_not(width):
    phase = np.arange(0, 4000, 0.5) % 1000 - 300
    noise = np.resize(NOISE, len(phase))
    plateau = 1 / (1 + np.exp(-np.clip(phase / 0.5, -50, 50))) / (1 + np.exp((phase - width) / 15))
    assert count(-80 + 115 * plateau + noise, dt=0.5) == 4
    assert count(-80 + 115 * charged((phase > 0) & (phase < width), dt=0.5) + noise, dt=0.5) == 0


def test_what_only_looks_like_a_spike():
    pulse = ((TIME >= 100) & (TIME < 102)).astype(float)
    assert count(-65 + 60 * pulse + 40 * charged(pulse) + NOISE, 900 * pulse) == 0  # an unbalanced bridge
    assert count(-65 + 150 * charged(pulse) + NOISE) == 0
    assert count(-65 + 45 * charged(charged(pulse), 0.5, 0.1) * 4 + NOISE) == 0  # a synaptic potential
    assert (
        count(-55 - 28 * (bump(TIME, 100, 0.6) + bump(TIME, 101.7, 0.6)) + 15 * bump(TIME, 100.8, 0.6)) == 0
    )
    assert count(-60 + 25 * np.sin(TIME / 25) + NOISE) == 0
    assert count(-70 + charged(np.random.default_rng(1).normal(0, 60, 5000)) + NOISE) == 0


def test_a_lone_low_bump_among_full_spikes_is_none():
    assert count(stepped_cell()[0][2] + 17 * bump(TIME, 450, 1.5)) == 3


def test_unequal_steps_give_the_same_spikes():
    voltage = stepped_cell()[0][2]
    kept = np.flatnonzero((voltage > -50) | (np.arange(5000) % 20 == 0))
    trace = mljax.Trace(voltage[kept], np.diff(TIME[kept]))
    assert trace.time[find_spikes(trace).peaks] == pytest.approx([130, 175, 220])


def test_the_model_check_does_not_count_an_artefact():
    trace = mljax.Trace(stepped_cell()[0][2] + 190 * bump(TIME, 50, 0.2), 0.1)
    spikes, peak, *_ = of_recording([trace]).whole
    assert spikes == 3 and peak == pytest.approx(32, abs=1)


def test_the_user_can_set_the_threshold(cli, tmp_path):
    path = write_csv(tmp_path / "a.csv", spike_train(3, height=8))
    counts = [
        cli("info", path, "--json", *more).json["sweeps"][0]["spikes"]
        for more in ([], ["--spike-threshold", -61])
    ]
    assert counts == [0, 5] and cli("info", path, "--spike-threshold", "nan").code == 2
    trace = mljax.read(path, spike_threshold=-61, window=(0, 100))
    assert len(find_spikes(selection.thin(trace, 2)).peaks) == 3
    assert of_recording([trace]).whole[0] == 3


@pytest.mark.parametrize("ceiling", [-10, 10, 20, 99])
@pytest.mark.parametrize("resolution", [0.01, 0.5])
def test_clipped_spikes_get_a_warning(ceiling, resolution):
    voltage = np.round(np.minimum(stepped_cell()[0][2], ceiling) / resolution) * resolution
    notes = quality.remarks(mljax.Trace(voltage, 0.1))
    assert [note[:28] for note in notes] == (
        [f"The spikes are clipped at {ceiling} "[:28]] if ceiling < 99 else []
    )
    assert count(voltage) == 3


@pytest.mark.parametrize("plateau", [0, 8])
def test_an_onset_doublet_is_fitted_with_its_whole_step(plateau):
    voltage = -68 + plateau * charged(STEP) + 70 * (bump(TIME, 120, 1) + bump(TIME, 125, 1)) + NOISE
    window = selection.spiking_window(mljax.Trace(voltage, 0.1))
    assert (window.start, window.time[-1]) == pytest.approx((105, 390) if plateau else (0, 500), abs=8)


@pytest.mark.parametrize("seed", range(20))
def test_the_shortcuts_past_ripples_lose_no_prominent_peak(seed):
    rng = np.random.default_rng(seed)
    voltage = np.cumsum(rng.normal(0, 1, 3000)) + rng.normal(0, rng.uniform(0, 5), 3000)
    voltage = voltage.round(seed % 2 * 6)  # whole numbers make ties and plateaus
    expected = signal.find_peaks(voltage, prominence=15)[0]
    assert len(expected) > 0
    np.testing.assert_array_equal(peaks._candidates(voltage, 0.1, 15), expected)


@pytest.mark.parametrize("width", [0.3, 2, 30])
@pytest.mark.parametrize("rest", [-92, -10])
@pytest.mark.parametrize("noise", [0.05, 3])
def test_spikes_of_any_width_offset_and_noise(width, rest, noise):
    found = find_spikes(spike_train(width, rest=rest, noise=noise))
    assert len(found.peaks) == 5
    assert np.median(found.width) == pytest.approx(width, rel=0.25)


def test_small_spikes_count_but_slow_bumps_and_steps_do_not():
    assert len(find_spikes(spike_train(1, height=20)).peaks) == 5
    assert len(find_spikes(spike_train(25, height=20)).peaks) == 0
    assert len(find_spikes(mljax.Trace(np.repeat([-70.0, -20.0, -70.0], 3000), 0.1)).peaks) == 0


def test_flat_topped_spike_counts_once():
    trace = spike_train()
    notched = np.minimum(trace.voltage, 0) - 2.0 * (trace.voltage > 14)
    assert len(find_spikes(mljax.Trace(notched, trace.dt)).peaks) == 5


@pytest.mark.parametrize(("width", "step"), [(0.3, 0.05), (1.5, 0.1), (30, 1.0)])
def test_thinning_suits_the_spike(width, step):
    trace = spike_train(width, samples_per_width=round(width / 0.01))
    assert selection.suitable_stride(trace, find_spikes(trace)) * trace.dt == pytest.approx(step, rel=0.1)


def test_window_is_the_step_in_which_the_cell_fires():
    train, rest = spike_train(3, rest=-50, count=8), np.full(3000, -70.0)
    voltage, current = (
        np.r_[rest, train.voltage, rest],
        np.r_[0 * rest, np.full(len(train.voltage), 80), 0 * rest],
    )
    for known in (current, None):
        chosen = selection.spiking_window(mljax.Trace(voltage, train.dt, known))
        assert chosen.start == pytest.approx(450, abs=4) and chosen.time[-1] == pytest.approx(738, abs=4)
        assert "window" in chosen.notes[0]


def test_a_cell_under_steady_input_keeps_its_whole_trace():
    slow = mljax.simulate(duration=500, paths=40).voltage
    for trace in [fast_cell(), *(mljax.Trace(voltage, 0.1) for voltage in slow)]:
        assert selection.spiking_window(trace) is trace


@pytest.mark.parametrize("dt", [0.1, 0.2, 0.25])
@pytest.mark.parametrize("height", [30, 40, 50])
def test_broad_spikes_that_shrink_on_a_plateau(dt, height):
    time = np.arange(0, 500, dt)
    after = np.clip(time[:, None] - (130.07 + 31.03 * np.arange(8)), -9, None)
    spikes = np.where(after < 0, bump(after, 0, 1.5), np.exp(-((np.abs(after) / 3.5) ** 1.3))).sum(1)
    voltage = -70 + 34 * charged((time > 60) & (time < 440), dt=dt) + height * spikes
    assert count(voltage + NOISE[: len(time)], dt=dt) == 8


@pytest.mark.parametrize("dt", [0.2, 0.25])
def test_a_spike_of_one_sample_starts_from_a_threshold_and_a_shock_does_not(dt):
    time = np.arange(0, 500, dt)
    brief = sum(85 * bump(time, at, 0.25) for at in 20 + 13.03 * np.arange(35)) + 3 * NOISE[: len(time)]
    assert count(-42 + brief, dt=dt) == 35
    assert count(-68 + 85 * (np.arange(len(time)) % 300 == 150) + NOISE[: len(time)], dt=0.2) == 0
