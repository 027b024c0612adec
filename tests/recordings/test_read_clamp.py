"""Sweeps in voltage clamp, from each kind of file; their commands; and what a test pulse shows."""

import numpy as np
import pytest
from clamps import circuit_current, circuit_sweeps, clamped, steps
from writers import abf_epochs, write_abf, write_heka, write_nwb

import mljax
from mljax.recordings.clamp import commands
from mljax.recordings.clamp.clamped_sweeps import as_steps
from mljax.recordings.clamp.membrane_test import membrane_test

DT, SAMPLES = 0.05, 2560
TIME = DT * np.arange(SAMPLES)
COMMANDS = steps([-80.0, -70.0, -60.0], -70.0, (22, 82), 128, DT)
CURRENTS = np.array([circuit_current(x) for x in COMMANDS]) + np.random.default_rng(0).normal(
    0, 1, COMMANDS.shape
)
GIVEN = {"steps": "-80:10", "step_times": "22:82", "holding": -70}


def text(folder, heading, *columns):
    np.savetxt(folder / "cell.csv", np.transpose(columns), "%.8g", ",", header=heading, comments="")
    return folder / "cell.csv"


def abf(folder):
    epochs = abf_epochs((1, -70, 400), (1, -80, 1200), unit="mV")
    fields = [*epochs, ("f", 1394, -70), ("f", 2428 + 4, 10)]
    return write_abf(folder / "cell.abf", [("Im", "pA", CURRENTS, 0.05, 0)], output="mV", fields=fields)


def nwb(folder, link=False, more=((), ())):
    def series(kind, name, values, conversion):
        return kind, {"name": name, "data": values, "conversion": conversion, "rate": 1000 / DT}

    responses = [series("VoltageClampSeries", f"i{k}", x, 1e-12) for k, x in enumerate(CURRENTS)]
    stimuli = [series("VoltageClampStimulusSeries", f"v{k}", x, 1e-3) for k, x in enumerate(COMMANDS)]
    extra = [[series(*one) for one in some] for some in more]
    return write_nwb(folder / "cell.nwb", responses + extra[0], stimuli + extra[1], link=link)


def heka(folder):
    segments = [(0.022, 0, 0), (0.06, -0.01, 0.01), (0.046, 0, 0)]
    return write_heka(folder / "cell.dat", CURRENTS / 10, DT / 1000, segments, holding=-0.07, mode=3)


FILES = {
    "abf": abf,
    "nwb": nwb,
    "nwb with a table": lambda folder: nwb(folder, link=True),
    "heka": heka,
    "sweeps below each other": lambda folder: text(
        folder, "time (ms),V (mV),I (pA)", np.tile(TIME, 3), COMMANDS.ravel(), CURRENTS.ravel()
    ),
    "SI units": lambda folder: text(
        folder,
        "t (s),Im (A),Command (V)",
        np.tile(TIME, 3) / 1e3,
        CURRENTS.ravel() / 1e12,
        COMMANDS.ravel() / 1e3,
    ),
    "sweeps beside each other": lambda folder: text(
        folder, "time (ms),I1 (pA),I2 (pA),I3 (pA),V1 (mV),V2 (mV),V3 (mV)", TIME, *CURRENTS, *COMMANDS
    ),
}


def assert_is_the_recording(traces, shift=0.0):
    assert [(x.clamp, x.current_unit, x.sweep) for x in traces] == [("voltage", "pA", k) for k in range(3)]
    np.testing.assert_allclose([x.dt for x in traces], DT, rtol=1e-5)
    np.testing.assert_allclose([x.voltage for x in traces], COMMANDS + shift, atol=1e-3)
    np.testing.assert_allclose([x.current for x in traces], CURRENTS, atol=0.06)


@pytest.mark.parametrize("kind", FILES)
def test_each_file_gives_its_command_and_current_and_is_refused_without_the_option(kind, tmp_path):
    path = FILES[kind](tmp_path)
    for clamp in ("voltage", "both"):
        assert_is_the_recording(mljax.read(path, sweep="all", clamp=clamp))
    with pytest.raises(mljax.InputError, match="--clamp voltage"):
        mljax.read(path)


def test_a_command_of_steps_and_waves_is_not_taken_for_a_free_membrane(tmp_path):
    command = np.where(TIME < 20, -80, np.where(TIME < 40, 40, -30 + 60 * np.sin(TIME / 3)))
    path = text(tmp_path, "time (ms),voltage (mV),current (pA)", TIME, command, circuit_current(command))
    np.testing.assert_allclose(mljax.read(path, clamp="voltage").voltage, command, atol=1e-4)
    with pytest.raises(mljax.InputError, match="--clamp voltage"):
        mljax.read(path)


def test_steps_can_be_given_where_the_file_lacks_them(tmp_path):
    path = text(tmp_path, "time (ms),a (nA),b (nA),c (nA)", TIME, *CURRENTS / 1000)
    assert_is_the_recording(mljax.read(path, sweep="all", clamp="voltage", **GIVEN))
    assert_is_the_recording(
        mljax.read(path, sweep="all", clamp="voltage", junction_potential=14, **GIVEN), -14
    )
    for missing in GIVEN:
        with pytest.raises(mljax.InputError, match=r"--steps.*--step-times.*--holding"):
            mljax.read(path, clamp="voltage", **{name: x for name, x in GIVEN.items() if name != missing})
    with pytest.raises(mljax.InputError, match="in ms"):
        mljax.read(path, clamp="voltage", **GIVEN | {"step_times": "0.022:0.062"})


def test_headings_can_give_the_levels(tmp_path):
    path = text(tmp_path, "time (ms),-80 mV,-70 mV,-60 mV", TIME, *CURRENTS)
    how = {"clamp": "voltage", "step_times": "22:82", "holding": -70}
    assert_is_the_recording(mljax.read(path, sweep="all", current_unit="pA", **how))
    with pytest.raises(mljax.InputError, match="--current-unit"):
        mljax.read(path, **how)


def test_a_holding_potential_that_the_file_lacks_is_doubted_and_can_be_given(tmp_path):
    path = text(
        tmp_path, "time (ms),cmd (mV),I (pA)", np.tile(TIME, 3), COMMANDS.ravel() + 70, CURRENTS.ravel()
    )
    assert any("--holding" in note for note in mljax.read(path, clamp="voltage").notes)
    assert_is_the_recording(mljax.read(path, sweep="all", clamp="voltage", holding=-70))


def test_a_file_with_both_modes_gives_either_or_both(tmp_path):
    pulse = np.where((TIME > 20) & (TIME < 80), -50.0, 0)
    voltage = -70 + np.convolve(pulse, np.exp(-TIME / 10))[:SAMPLES] / 1000
    more = (
        [("CurrentClampSeries", "free9", voltage, 1e-3)],
        [("CurrentClampStimulusSeries", "in9", pulse, 1e-12)],
    )
    path = nwb(tmp_path, more=more)
    assert_is_the_recording(mljax.read(path, sweep="all", clamp="voltage"))
    both = mljax.read(path, sweep="all", clamp="both")
    assert [x.clamp for x in both] == ["current", *["voltage"] * 3]
    np.testing.assert_array_equal(both[0].current, mljax.read(path).current)
    np.testing.assert_allclose(both[0].current, pulse)
    with pytest.raises(mljax.InputError, match="current-clamp recording"):
        mljax.read(text(tmp_path, "time (ms),V (mV),I (pA)", TIME, voltage, pulse), clamp="voltage")


def test_a_monitored_command_is_cleaned_only_if_it_is_steps():
    noise = np.random.default_rng(0).normal(0, 0.1, SAMPLES)
    rounded = np.convolve(COMMANDS[0] + 70, [0.3, 0.4, 0.3])[:SAMPLES] - 70
    np.testing.assert_allclose(as_steps(rounded + noise, DT), COMMANDS[0], atol=0.03)
    for wave in (-70 + 30 * np.sin(TIME / 5), np.linspace(-100, 20, SAMPLES)):
        np.testing.assert_array_equal(as_steps(wave + noise, DT), wave + noise)


@pytest.mark.parametrize("seed", range(8))
def test_the_membrane_test_recovers_a_circuit(seed):
    random = np.random.default_rng(seed)
    truth = {
        "access": random.uniform(6, 30),
        "membrane": random.uniform(80, 900),
        "capacitance": random.uniform(40, 150),
    }
    found = membrane_test(circuit_sweeps([-80.0] * 6, khz=random.uniform(2, 6), rest=-60, **truth))
    np.testing.assert_allclose(found[:3], list(truth.values()), rtol=0.08)


def test_info_gives_the_membrane_test_and_draws(cli, tmp_path):
    run = cli("info", abf(tmp_path), "--clamp", "voltage", "--json", "--plot")
    test = run.json["membrane_test"]
    np.testing.assert_allclose(
        [test["access_MOhm"], test["membrane_MOhm"], test["capacitance_pF"]], [10, 500, 30], rtol=0.08
    )
    assert run.json["current_channel"] == 0 and (tmp_path / "cell.abf.png").exists()
    assert "access resistance" in cli("info", "cell.abf", "--clamp", "voltage").out
    flat = text(tmp_path, "time (ms),cmd (mV),I (pA)", TIME, COMMANDS[0], 2 * COMMANDS[0] + CURRENTS[1])
    run = cli("info", flat, "--clamp", "voltage", "--json")
    assert run.json["membrane_test"] is None and "no membrane test" in run.err


@pytest.mark.parametrize("seed", range(5))
def test_bins_keep_the_charge_and_never_span_a_jump(seed):
    random = np.random.default_rng(seed)
    command = np.repeat(random.uniform(-120, 40, 8).round(-1), random.integers(5, 900, 8))
    command[-300:] += 20 * np.sin(np.arange(len(command[-300:])) / 30)
    trace = clamped(command, random.normal(0, 50, len(command)))
    bins = commands.binned(trace, 0.0)
    assert bins.counted_ms @ bins.current == pytest.approx(0.1 * trace.current.sum())
    assert max(map(np.ptp, np.split(command, bins.starts[1:]))) < 1.1 and len(bins.time) < len(command) / 2
    np.testing.assert_allclose(bins.jump[bins.jump != 0], np.diff(command)[np.abs(np.diff(command)) > 5])


def test_only_a_noisy_current_at_its_limit_counts_as_clipped():
    assert (
        commands.clipped(clamped(COMMANDS[0], CURRENTS[0].clip(-500, 500))).sum()
        == (np.abs(CURRENTS[0]) > 500).sum()
        > 4
    )
    assert not commands.clipped(clamped(COMMANDS[0], CURRENTS[0])).any()
    assert not commands.clipped(clamped(COMMANDS[0], 2 * COMMANDS[0])).any()


def test_repeats_of_a_command_are_never_both_fitted_and_predicted():
    traces = [clamped(x, x) for x in steps([-60, -100, -80, -80, -40, -20])]
    split = commands.hold_out_commands(traces)
    assert [x.voltage[500] for x in split.unseen] == [-80, -80, -40]
    assert len(commands.hold_out_commands(traces[2:4]).unseen) == 1


def test_jobs_for_a_free_membrane_refuse_a_clamped_sweep():
    trace = clamped(COMMANDS[0], CURRENTS[0])
    for job in (
        mljax.filter,
        mljax.measure,
        lambda x: mljax.inputs(None, x),
        lambda x: mljax.simulate(current=x),
    ):
        with pytest.raises(mljax.InputError, match="voltage clamp"):
            job(trace)
