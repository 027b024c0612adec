"""The injected current: from a protocol, a monitor, another file, or not at all."""

import h5py
import numpy as np
import pytest
from cells import stepped_cell
from scipy import signal
from scipy.io import savemat
from test_read_text import table, written
from writers import abf_epochs, write_abf, write_heka, write_igor, write_nwb

import mljax
from mljax.recordings import monitors

V, I = stepped_cell()
TIME = 0.1 * np.arange(5000)
NOISE = np.random.default_rng(1).normal(size=V.shape)
LEAD = 5000 // 64
WAIT = (1, 0, 1000 - LEAD)
LADDER = [*abf_epochs(WAIT, (1, 50, 3000)), ("f", 2432, 50)]


def abf(tmp_path, fields, voltage=V, monitor=None, **more):
    channels = [("Vm", "mV", voltage, 0.01, 0)] + ([] if monitor is None else [("Im", "pA", monitor, 0.1, 1)])
    return write_abf(tmp_path / "a.abf", channels, 100.0, fields=fields, **more)


def currents(path, **how):
    traces = mljax.read(path, sweep="all", **how)
    return [trace.current for trace in traces], " ".join(traces[0].notes)


def user_list(target, text, repeat=0):
    return [("h", 3360, 1), ("h", 3368, target), ("256s", 3376, text.encode()), ("h", 4400, repeat)]


@pytest.mark.parametrize(
    ("listed", "levels", "lengths"),
    [
        (user_list(22, "20,-90.5, 250,"), [20, -90.5, 250], [3000] * 3),
        (user_list(22, "20,90"), [20, 90, 90], [3000] * 3),
        (user_list(22, "20,90", repeat=1), [20, 90, 20], [3000] * 3),
        (user_list(32, "10,200,9000"), [50, 100, 150], [10, 200, 4000]),
        (user_list(7, "1,2,3"), [50, 100, 150], [3000] * 3),
    ],
)
def test_abf_user_lists(tmp_path, listed, levels, lengths):
    found = np.array(currents(abf(tmp_path, LADDER + listed))[0])
    assert found[:, 1000].tolist() == levels and np.count_nonzero(found, axis=1).tolist() == lengths


def test_abf_trains_and_ramps(tmp_path):
    epochs = WAIT, (3, 2000, 1300, 600, 20), (1, 0, 100), (2, 100, 101), (1, 0, 99), (4, 10, 200, 100, 50)
    (found, *_), _ = currents(abf(tmp_path, abf_epochs(*epochs)))
    assert (
        np.flatnonzero(np.diff(found) == 2000).tolist() == [999, 1599, 2199] and np.sum(found == 2000) == 60
    )
    assert found[2400:2501] == pytest.approx(np.arange(101)) and found[[2625, 2650, 2750]].tolist() == [
        5,
        10,
        10,
    ]


@pytest.mark.parametrize(("chosen", "rows"), [(0, [0, 1, 2]), (2, [1, 1, 1]), (-1, [1, 2, 1])])
def test_abf_stimulus_file_is_scaled_and_shifted(tmp_path, chosen, rows):
    fields = [("h", 2296, 1), ("h", 2300, 2), ("f", 2708, 2), ("f", 2716, -10), ("i", 2724, chosen)]
    path = abf(tmp_path, [*fields, ("256s", 2736, rb"C:\rig\wave.abf")])
    found, notes = currents(path)
    assert found == [None] * 3 and "'wave.abf' is not beside" in notes
    write_abf(tmp_path / "wave.abf", [("wave", "pA", I, 0.1, 0)])
    np.testing.assert_allclose(currents(path)[0], 2 * I[rows] - 10, atol=0.01)


def test_abf_stimulus_file_in_text(tmp_path):
    header = 'ATF\t1.0\n2\t4\n"SweepStartTimesMS=0,500,1000"\n"Signals="' + '\t"IN 0"' * 3 + '\n"Time (s)"'
    written(tmp_path, table(header + '\t"Trace (pA)"' * 3, TIME / 1000, *I, sep="\t"), "wave.atf")
    fields = [("h", 2296, 1), ("h", 2300, 2), ("f", 2708, 0.5), ("256s", 2736, b"wave.atf")]
    np.testing.assert_allclose(currents(abf(tmp_path, fields))[0], I / 2)


def test_abf_step_on_another_output(tmp_path):
    def second(unit):
        return [*abf_epochs(WAIT, (1, 50, 3000), output=1, unit=unit), ("f", 2472, 50)]

    np.testing.assert_array_equal(currents(abf(tmp_path, second("pA")))[0], I)
    found, notes = currents(abf(tmp_path, second("mV")))
    assert found == [None] * 3 and "output 1 (mV)" in notes
    np.testing.assert_allclose(currents(abf(tmp_path, second("mV"), monitor=I + NOISE))[0], I, atol=0.3)
    assert not np.any(currents(abf(tmp_path, second("V"), voltage=-65 + NOISE))[0])


def test_abf_without_episodes_plays_no_waveform(tmp_path):
    assert not np.any(currents(abf(tmp_path, LADDER, gap_free=True))[0])


@pytest.mark.parametrize(
    ("voltage", "monitor", "expected", "words"),
    [
        (V, 1.03 * I + 70, I, None),
        (V, 2 * I, 2 * I, "the monitor is used"),
        (np.roll(V, 600, 1), np.roll(I, 600, 1), np.roll(I, 600, 1), "the monitor is used"),
        (V, 0 * I, I, "follows the command"),
        (-65 + NOISE, 0 * I, None, "follows neither"),
    ],
    ids=["agree", "other gain", "other timing", "dead monitor", "nothing arrived"],
)
def test_command_is_checked_against_the_monitor(tmp_path, voltage, monitor, expected, words):
    found, notes = currents(abf(tmp_path, LADDER, voltage, monitor + 3 * NOISE[::-1]))
    assert words in notes if words else not notes
    assert found == [None] * 3 if expected is None else np.allclose(found, expected, atol=0.5)


def echo(voltage, rng):
    """Partly the spike and partly its slope, a little late."""
    spikes = voltage - signal.medfilt(voltage, 101)
    spikes *= spikes > 1
    return np.roll(
        rng.uniform(-4, 4) * spikes + rng.uniform(-30, 30) * np.gradient(spikes), rng.integers(0, 3)
    )


@pytest.mark.parametrize("seed", range(30))
def test_steps_are_recovered_from_a_noisy_monitor_with_echoes(seed):
    rng, voltage = np.random.default_rng(seed), V[2]
    noise = rng.uniform(1, 12)
    step = np.exp(rng.uniform(np.log(1.5 * noise), np.log(500))) * I[2] / 150
    hum = rng.uniform(0, noise / 2) * np.sin(2 * np.pi * rng.choice([0.05, 0.06]) * TIME)
    measured = step - 20 + rng.normal(0, noise, 5000) + hum + echo(voltage, rng)
    found = monitors.recover(measured, mljax.Trace(voltage, 0.1), in_picoamperes=True)
    # An edge as high as 1.5 sd of the noise is placed to within about a millisecond.
    assert found.stepped and np.sum(np.abs(found.current - step + 20) > noise / 3 + 0.01 * step.max()) < 30


def test_pulses_that_cause_the_spikes_are_no_echo():
    pulses = 1500.0 * (((TIME - 129) % 45 < 2) & (TIME > 100) & (TIME < 230))
    measured = pulses + 5 * NOISE[0] + echo(V[2], np.random.default_rng(0)) / 2
    found = monitors.recover(measured, mljax.Trace(V[2], 0.1), in_picoamperes=True).current
    assert np.array_equal(found > 750, pulses > 0) and found.sum() == pytest.approx(pulses.sum(), rel=0.1)


@pytest.mark.parametrize("size", [15, 200])
def test_a_fluctuating_current_is_left_as_it_is_but_for_echoes(size):
    wave = signal.lfilter([size / 4], [1, -0.97], NOISE[0]) + NOISE[1]
    trace = mljax.Trace(V[2], 0.1)
    np.testing.assert_array_equal(monitors.recover(wave, trace, in_picoamperes=True).current, wave)
    found = monitors.recover(wave + size * np.gradient(V[2]), trace, in_picoamperes=True)
    assert found.had_echo and np.abs(found.current - wave).max() < 3 * size


def response(name="v", **given):
    return "CurrentClampSeries", {
        "name": name,
        "data": V[0] / 1000,
        "rate": 1e4,
        "starting_time": 60.0,
        **given,
    }


def stimulus(values, name="i", **given):
    return "CurrentClampStimulusSeries", {"name": name, "data": values, "conversion": 1e-12, **given}


@pytest.mark.parametrize(
    "series",
    [
        stimulus(I[0, 200:], rate=1e4, starting_time=60.02),
        stimulus(I[0, 1000:4000], rate=1e4, starting_time=60.1),
        stimulus(np.r_[np.full(500, 7.0), I[0]], rate=1e4, starting_time=59.95),
        stimulus(I[0, ::2], timestamps=60 + TIME[::2] / 1000),
        stimulus(np.repeat(I[0], 2), rate=2e4, starting_time=60.0),
        stimulus(np.array([0.0, 50, 0]), timestamps=[60.0, 60.1, 60.4]),
        stimulus(I[0], rate=1e4, starting_time=0.0),
    ],
    ids=["late", "only the step", "early", "half the rate", "twice the rate", "only changes", "own clock"],
)
def test_nwb_stimulus_is_aligned_by_time_and_gets_the_bias(tmp_path, series):
    path = write_nwb(tmp_path / "a.nwb", [response(bias_current=-8e-11)], [series])
    np.testing.assert_allclose(mljax.read(path).current, I[0] - 80, atol=1e-3)


def test_nwb_table_cuts_one_series_into_sweeps(tmp_path):
    rows = [
        {
            f"{part}_{key}": value
            for part in ("response", "stimulus")
            for key, value in (("start_index", 5000 * k), ("index_count", 4500))
        }
        for k in (0, 2)
    ]
    series = [response(data=V.ravel() / 1000)], [stimulus(I.ravel(), rate=1e4, starting_time=60.0)]
    traces = mljax.read(write_nwb(tmp_path / "a.nwb", *series, link=True, rows=rows), sweep="all")
    np.testing.assert_allclose([(t.voltage, t.current) for t in traces], np.stack([V, I], 1)[::2, :, :4500])


def test_nwb_1_is_named(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["nwb_version"] = "NWB-1.0.5"
    with pytest.raises(mljax.InputError, match="NWB 1"):
        mljax.read(tmp_path / "a.nwb")


@pytest.mark.parametrize(
    ("voltage", "current", "other"),
    [
        ("X_IDrest_ch1_300", "X_IDrest_ch0_300", "X_IDrest_ch0_301"),
        ("B9_Ch3_IV_7", "B9_Ch2_IV_7", "B9_Ch0_IV_7"),
        ("cell2_Vm", "cell2_Im", "cell1_Im"),
        ("ad0_12", "ad1_12", "ad1_13"),
        ("PM_1_2_3_1_V-mon", "PM_1_2_3_2_I-mon", "PM_1_2_4_2_I-mon"),
    ],
)
def test_igor_waves_are_paired_by_name(tmp_path, voltage, current, other):
    path = write_igor(tmp_path / f"{voltage}.ibw", V[0] / 1000, "V", 1e-4, "s")
    write_igor(tmp_path / f"{current}.ibw", I[0] * 1e-12, "A", 1e-4, "s")
    write_igor(tmp_path / f"{other}.ibw", I[2] * 1e-12, "A", 1e-4, "s")
    trace = mljax.read(path)
    assert trace.current == pytest.approx(I[0]) and current in trace.notes[0]


def test_the_current_can_come_from_any_file_or_channel(cli, tmp_path):
    path = written(tmp_path, table("t (ms),a (mV),b (mV),c (mV)", TIME, *V))
    other = written(tmp_path, table("t (ms),x (nA),y (nA),z (nA)", TIME[::2], *I[:, ::2] / 1000), "i.csv")
    np.testing.assert_allclose(currents(path, current_file=other)[0], I)
    np.testing.assert_allclose(currents(path, current_file=other, current_channel=2)[0], I[[1, 1, 1]])
    copy = written(tmp_path, table("t (ms),a (mV),b (mV)", TIME, V[0], I[0] - 60), "copy.csv")
    (trace,) = mljax.read(copy, current_channel=2, sweep="all")
    assert trace.current.tolist() == (I[0] - 60).tolist() and trace.current_unit is None
    short = written(tmp_path, table("t (ms),I (pA)", TIME[:900], I[0, :900]), "short.csv")
    assert "must last as long" in cli("info", path, "--current-file", short).err
    assert "holds no signal" in cli("info", path, "--current-channel", 9).err
    assert "missing.csv: cannot open" in cli("info", path, "--current-file", "missing.csv").err


def test_abf_skips_an_epoch_of_no_duration(tmp_path):
    found, _ = currents(abf(tmp_path, abf_epochs(WAIT, (1, 900, 0), (3, 150, 3000, 1000, 990))))
    assert set(found[0]) == {0, 150}


def test_abf_begins_no_cycle_that_it_cannot_finish(tmp_path):
    (found, *_), _ = currents(abf(tmp_path, abf_epochs(WAIT, (5, 100, 2500, 1000, 0))))
    assert found[1000:3000].max() > 99 and not found[3000:].any()


def test_abf_outputs_that_alternate(tmp_path):
    played = I * [[1], [0], [1]]
    found, notes = currents(abf(tmp_path, [*LADDER, ("h", 5876, 1)], stepped_cell((50, 0, 150))[0]))
    assert np.array_equal(found, played) and "alternates" in notes


def test_a_heka_sweep_keeps_its_step_when_another_is_deleted(tmp_path):
    voltage, expected = stepped_cell((-50, 50, 100))
    segments = [(0.1, 0, 0), (0.3, -0.05, 0.05), (0.1, 0, 0)]
    path = write_heka(tmp_path / "a.dat", voltage, 1e-4, segments, numbers=(1, 3, 4))
    np.testing.assert_allclose(currents(path)[0], expected, atol=1e-6)


def test_a_command_that_the_voltage_does_not_follow_is_no_input(tmp_path):
    found, notes = currents(abf(tmp_path, LADDER, -65 + 0.1 * NOISE))
    assert found == [None] * 3 and "another cell's" in notes


def test_a_coupled_cell_is_not_given_its_neighbours_command(tmp_path):
    coupled = -68 + 0.05 * (np.minimum(V, -50) + 68) + 0.02 * NOISE
    channels = [("Vm1", "mV", coupled, 0.01, 0), ("Vm2", "mV", V, 0.01, 1)]
    path = write_abf(tmp_path / "a.abf", channels, 100.0, fields=LADDER)
    assert currents(path, channel=0)[0] == [None] * 3
    np.testing.assert_array_equal(currents(path)[0], I)


def test_the_clamp_current_of_another_cell_is_no_input(tmp_path):
    voltage = stepped_cell((0, 0, 0))[0]
    voltage[:, 2000:2020] += 85 * np.hanning(20)
    clamp = -40 - signal.lfilter([150], [1, -0.98], np.arange(5000) % 900 == 300) + NOISE
    path = written(tmp_path, table("t (ms),Amp1 (mV),Amp2 (pA)", TIME, voltage[0], clamp[0]))
    found, notes = currents(path)
    assert found == [None] and "does not follow 'Amp2'" in notes


def test_a_monitor_that_starts_late_is_aligned(tmp_path):
    def channel(title, unit, values, start):
        return {"title": title, "units": unit, "interval": 1e-4, "start": start, "values": values[:, None]}

    channels = {"Ch1": channel("Vm", "mV", V[2], 0.0), "Ch2": channel("Im", "pA", I[2, 100:], 0.01)}
    savemat(tmp_path / "a.mat", channels)
    np.testing.assert_allclose(mljax.read(tmp_path / "a.mat").current, I[2], atol=0.01)


def test_an_nwb_stimulus_that_is_a_monitor_does_not_give_the_spikes_away(tmp_path):
    measured = I[2] + 3 * NOISE[0] + 40 * np.gradient(V[2])
    series = [response(data=V[2] / 1000)], [stimulus(measured, rate=1e4, starting_time=60.0)]
    trace = mljax.read(write_nwb(tmp_path / "a.nwb", *series))
    assert np.abs(measured - I[2]).max() > 300 and np.abs(trace.current - I[2]).max() < 3
    assert "picks up the spikes" in " ".join(trace.notes)


def test_a_current_without_a_unit_takes_the_one_given(cli, tmp_path):
    path = written(tmp_path, table('"Time (ms)","1 Vm","2 Im"', TIME, V[2], I[2] / 1000))
    assert mljax.read(path).current_unit is None and mljax.read(path).current.max() == 0.15
    trace = mljax.read(path, current_unit="nA")
    assert trace.current_unit == "pA" and trace.current == pytest.approx(I[2])
    assert "not a unit of current" in cli("info", path, "--current-unit", "mV").err


@pytest.mark.parametrize("dt", [0.05, 0.2])
def test_the_current_keeps_in_step_when_the_time_step_is_overridden(tmp_path, dt):
    path = written(tmp_path, table("t (ms),V (mV),I (pA)", TIME, V[2], I[2]))
    np.testing.assert_allclose(mljax.read(path, dt=dt).current, I[2])


LABCHART = "Interval=\t0.0001 s\nChannelTitle=\tVm\tIn\nRange=\t{}\nTopValue=\t100.0\t20.0"


@pytest.mark.parametrize(
    "heading",
    [
        '"s"\n"mV"\n"nA"',
        "Exported today\ntime (s)\nVm (mV)\nIm (nA)",
        LABCHART.format("1.000 V\t2.000 V\nUnitName=\tmV\tnA"),
        LABCHART.format("200.0 mV\t2.000 nA"),
    ],
)
def test_units_on_lines_of_their_own(tmp_path, heading):
    rows = table("", TIME / 1000, V[2], I[2] / 1000).replace(",", "\t")
    (trace,) = mljax.read(written(tmp_path, f"{heading}\n{rows}"), sweep="all")
    assert (trace.dt, trace.current_unit) == (0.1, "pA")
    np.testing.assert_allclose([trace.voltage, trace.current], [V[2], I[2]], atol=0.01)


@pytest.mark.parametrize(("conditioner", "expected"), [(0, V), (1, V / 2 - 5)])
def test_a_conditioners_gain_counts_only_if_there_is_one(tmp_path, conditioner, expected):
    path = abf(tmp_path, [("f", 1050, 2.0), ("f", 1114, 5.0), ("h", 1410, conditioner)])
    np.testing.assert_allclose(mljax.read(path, sweep=2).voltage, expected[2], atol=0.02)


def test_the_stimulated_cell_goes_before_one_with_a_stray_spike(tmp_path):
    stray, passive = -60 + 0.1 * NOISE, stepped_cell((-50, -100, -150))[0]
    stray[1, 2000:2020] += 85 * np.hanning(20)
    channels = [("Vm1", "mV", stray, 0.01, 0), ("Vm2", "mV", passive, 0.01, 1)]
    fields = [*abf_epochs(WAIT, (1, -50, 3000)), ("f", 2432, -50)]
    trace = mljax.read(write_abf(tmp_path / "a.abf", channels, 100.0, fields=fields), sweep=0)
    assert trace.channel == 1 and trace.current.min() == -50 and "is stimulated" in " ".join(trace.notes)


@pytest.mark.parametrize("fields", [[], LADDER], ids=["used", "left out"])
@pytest.mark.parametrize("size", [0, 8, 40])
def test_another_amplifiers_clamp_current_is_always_named(tmp_path, fields, size):
    clamp = -40 - signal.lfilter([size], [1, -0.98], np.arange(5000) % 900 == 300) + 2 * NOISE
    assert "'Im'" in currents(abf(tmp_path, fields, monitor=clamp))[1]
    assert "'Im'" not in currents(abf(tmp_path, fields, monitor=I + NOISE))[1]


def test_the_monitor_of_a_steady_holding_current_is_not_called_anothers(tmp_path):
    path = abf(tmp_path, [("f", 1394, -50.0)], stepped_cell((0, 0, 0))[0], monitor=NOISE - 50)
    found, notes = currents(path)
    assert np.mean(found) == pytest.approx(-50, abs=0.1) and "Left out" not in notes


def test_a_second_amplifiers_current_beside_the_cells_own_is_named(tmp_path):
    channels = [("Vm", "mV", V, 0.01, 0), ("Im", "pA", I + NOISE, 0.1, 1), ("Amp2", "pA", NOISE - 90, 0.1, 2)]
    found, notes = currents(write_abf(tmp_path / "a.abf", channels, 100.0))
    assert np.abs(found - I).max() < 1 and "Left out 'Amp2'" in notes
