"""Current steps that the file does not hold."""

from functools import cache

import numpy as np
import pytest
from cells import adapting_cell, stepped_cell
from test_read_text import table, written
from writers import write_igor

import mljax

LEVELS = (-100, -50, 0, 50, 100)
V, I = stepped_cell(LEVELS)
TIME = 0.1 * np.arange(5000)


def sweeps_file(tmp_path, voltages=V, names=None):
    names = names or [f"V{k} (mV)" for k in range(len(voltages))]
    return written(tmp_path, table(",".join(["t (ms)", *names]), TIME, *voltages))


def levels_and_edges(traces):
    strongest = max(traces, key=lambda trace: np.abs(trace.current).max())
    on = strongest.time[strongest.current != 0]
    return [trace.current[np.abs(trace.current).argmax()] for trace in traces], (on[0], on[-1])


@pytest.mark.parametrize("steps", ["-100:50", "-100,-50,0,50,100", LEVELS, np.array(LEVELS)])
def test_levels_as_a_ladder_or_a_list(tmp_path, steps):
    traces = mljax.read(sweeps_file(tmp_path), sweep="all", steps=steps, step_times=(100, 400))
    assert np.array_equal([trace.current for trace in traces], I) and traces[0].current_unit == "pA"


@pytest.mark.parametrize("name", ["{:g} pA".format, "I={:g}PA".format, lambda x: f"step_{x / 1000:g}nA"])
def test_levels_come_from_headings_and_the_timing_from_the_voltage(tmp_path, name):
    traces = mljax.read(sweeps_file(tmp_path, names=list(map(name, LEVELS))), sweep="all")
    levels, edges = levels_and_edges(traces)
    assert levels == list(LEVELS) and edges == pytest.approx((100, 400), abs=0.5)
    assert "as the voltage shows it" in " ".join(traces[0].notes)


@cache
def cells_with_steps():
    """Six cells, each under its own timing. The odd ones are driven to fire by themselves."""
    rng, levels = np.random.default_rng(0), np.arange(-150, 151, 75)
    times = np.c_[rng.uniform(40, 160, 6), rng.uniform(280, 440, 6)]
    steps = np.array([np.outer(levels, (a <= TIME) & (b > TIME)) for a, b in times])
    drive = steps + 220 * (np.arange(6) % 2)[:, None, None]
    return adapting_cell(drive.reshape(-1, len(TIME))).reshape(steps.shape), times


@pytest.mark.parametrize("cell", range(6))
def test_timing_is_found_also_in_a_cell_that_fires_by_itself(tmp_path, cell):
    voltages, times = (values[cell] for values in cells_with_steps())
    assert (voltages[2].max() > 0) == cell % 2
    traces = mljax.read(sweeps_file(tmp_path, voltages), sweep="all", steps="-150:75")
    assert levels_and_edges(traces)[1] == pytest.approx(times, abs=1.5)


def test_a_timing_that_the_voltage_does_not_show_is_not_guessed(tmp_path):
    with pytest.raises(mljax.InputError, match="--step-times"):
        mljax.read(sweeps_file(tmp_path, stepped_cell((0, 0, 0))[0]), steps="-50:50")


def waves(folder, series):
    folder.mkdir()
    for number, voltages in enumerate(series, 1):
        for sweep, voltage in enumerate(voltages, 1):
            write_igor(folder / f"cell_1_{number}_{sweep}_1.ibw", voltage, "mV", 1e-4, "s")
    return folder


def test_a_folder_of_two_series_with_their_own_lengths_and_ladders(cli, tmp_path):
    folder = waves(tmp_path / "cell", [V, stepped_cell((150, 200, 250))[0][:, 300:4600]])
    traces = mljax.read(folder, sweep="all", steps="-100:50,150:50")
    first, second = levels_and_edges(traces[:5]), levels_and_edges(traces[5:])
    assert first[0] + second[0] == [*LEVELS, 150, 200, 250]
    assert first[1] + second[1] == pytest.approx((100, 400, 70, 370), abs=0.5)
    assert len(cli("info", folder, "--steps=-100:50,150:50", "--json").json["sweeps"]) == 8
    assert "2 series" in cli("info", folder, "--steps=-100:50").err


def test_a_deleted_file_does_not_shift_the_levels(tmp_path):
    folder = waves(tmp_path / "cell", [V])
    (folder / "cell_1_1_2_1.ibw").unlink()
    assert levels_and_edges(mljax.read(folder, sweep="all", steps="-100:50"))[0] == [-100, 0, 50, 100]


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--steps=1,2"], 1, "lists 2 levels, but there are 5"),
        (["--steps=100:-50"], 1, "steps of these levels"),
        (["--steps=-200:50"], 1, "do not suit the voltage"),
        (["--steps=a:b"], 2, "first level and the increment"),
        (["--steps=nan:5"], 2, "first level and the increment"),
        (["--step-times", "100:400"], 1, "needs the levels"),
        (["--steps=-100:50", "--step-times", "400:100"], 2, "start and then its end"),
        (["--steps=-100:50", "--step-times", "900:1000"], 1, "after the sweeps' end"),
        (["--steps=-100:50", "--current-channel", "1"], 2, "Give one kind"),
    ],
)
def test_steps_that_cannot_be_right_are_refused(cli, tmp_path, options, code, words):
    run = cli("info", sweeps_file(tmp_path), *options)
    assert run.code == code and words in run.err


@pytest.mark.parametrize("seed", range(8))
def test_a_drifting_rest_does_not_move_the_step(tmp_path, seed):
    rng = np.random.default_rng(seed)
    drifts = rng.choice([-1, 1]) * rng.uniform(1, 4) * np.arange(5) if seed % 2 else rng.normal(0, 4, 5)
    traces = mljax.read(sweeps_file(tmp_path, V + drifts[:, None]), sweep="all", steps="-100:50")
    assert levels_and_edges(traces)[1] == pytest.approx((100, 400), abs=1)


def test_step_times_in_seconds_are_refused_but_a_brief_pulse_is_not(tmp_path):
    with pytest.raises(mljax.InputError, match="not in seconds: 100:400"):
        mljax.read(sweeps_file(tmp_path), steps="-100:50", step_times="0.1:0.4")
    assert np.count_nonzero(mljax.read(sweeps_file(tmp_path), steps=50, step_times="100:100.3").current) == 3
