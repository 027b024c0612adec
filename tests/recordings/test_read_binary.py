import h5py
import numpy as np
import pytest
from cells import spike_train
from scipy.io import savemat
from writers import write_abf, write_axograph, write_igor, write_nwb, write_spike2, write_winwcp

import mljax

V = spike_train().voltage[:1024]
SWEEPS = np.stack([V, V - 5])
PULSE = np.tile(np.repeat([0.0, 1.0, 0.0, 0.0], 256), (2, 1))
NOISE = np.random.default_rng(0).normal(size=(2, 1024))


def check(trace, voltage=V, dt=0.05):
    np.testing.assert_allclose(trace.voltage, voltage, atol=0.03)
    assert trace.dt == pytest.approx(dt, rel=1e-6)


def clamp(name, values=V, kind="CurrentClampSeries", **given):
    return kind, {
        "name": name,
        "data": values / 1000,
        **({} if "timestamps" in given else {"rate": 2e4}),
        **given,
    }


def stimulus(name, values, **given):
    return "CurrentClampStimulusSeries", {
        "name": name,
        "data": values,
        "conversion": 1e-12,
        "rate": 2e4,
        **given,
    }


@pytest.mark.parametrize("monitor_volts", [5.0, -0.07])
def test_abf_takes_gain_and_unit_from_the_right_channel(tmp_path, monitor_volts):
    channels = [("IN 5", "V", monitor_volts * PULSE, 1e-3, 5), ("IN 2", "mV", SWEEPS, 0.01, 2)]
    trace = mljax.read(write_abf(tmp_path / "a.abf", channels), sweep=1)
    check(trace, V - 5)
    assert trace.channel == 1


def test_abf_micro_sign_and_fractional_rate(tmp_path):
    path = write_abf(tmp_path / "a.abf", [("Vm", "\u00b5V", SWEEPS * 1000, 10, 0)], interval_us=300.0)
    check(mljax.read(path, sweep=0), dt=0.3)


def test_abf_gap_free_is_one_sweep(tmp_path):
    (trace,) = mljax.read(
        write_abf(tmp_path / "a.abf", [("Vm", "mV", SWEEPS, 0.01, 0)], gap_free=True), sweep="all"
    )
    check(trace, SWEEPS.ravel())


def test_abf_command_comes_along_in_picoamperes(tmp_path):
    trace = mljax.read(
        write_abf(tmp_path / "a.abf", [("Vm", "mV", SWEEPS, 0.01, 0)], output="nA", step=0.25), sweep=0
    )
    assert trace.current.max() == 250 and np.count_nonzero(trace.current) == 300


@pytest.mark.parametrize("output", ["mV", ""])
def test_voltage_clamp_with_a_channel_in_millivolts_is_refused(tmp_path, output):
    channels = [("IN 0", "pA", 50 * NOISE, 0.1, 0), ("IN 1", "mV", -70 + 80 * PULSE + 0.1 * NOISE, 0.01, 1)]
    path = write_abf(tmp_path / "a.abf", channels, output=output)
    with pytest.raises(mljax.InputError, match="voltage-clamp"):
        mljax.read(path)
    assert mljax.read(path, channel=1).channel == 1


def test_current_first_is_not_voltage_clamp_if_the_cell_fires(tmp_path):
    channels = [("IN 0", "pA", 100 * PULSE, 0.1, 0), ("IN 1", "mV", SWEEPS, 0.01, 1)]
    trace = mljax.read(write_abf(tmp_path / "a.abf", channels, output=""), sweep=0)
    check(trace)
    np.testing.assert_allclose(trace.current, 100 * PULSE[0], atol=0.1)


def test_mislabelled_current_clamp_is_refused_until_the_unit_is_given(tmp_path):
    path = write_abf(tmp_path / "a.abf", [("IN 0", "pA", SWEEPS, 0.01, 0)])
    with pytest.raises(mljax.InputError, match="mislabelled as pA"):
        mljax.read(path)
    check(mljax.read(path, unit="mV", sweep=0))


def test_nwb_conversion_offset_timestamps_and_zero_current(tmp_path):
    responses = [
        (
            "CurrentClampSeries",
            {"name": "a", "data": (V + 20) * 10, "conversion": 1e-4, "offset": -0.02, "rate": 2e4},
        ),
        clamp("b", timestamps=100 + np.arange(1024) * 5e-5),
        clamp("c", kind="IZeroClampSeries"),
        clamp("d", kind="VoltageClampSeries"),
    ]
    traces = mljax.read(write_nwb(tmp_path / "a.nwb", responses), sweep="all")
    assert len(traces) == 3 and traces[0].current is None and not traces[2].current.any()
    for trace in traces:
        check(trace)


def test_nwb_sweeps_sort_by_number_and_may_be_unequal_or_padded(tmp_path):
    padded = {2: np.r_[V[:900], np.zeros(124)], 10: np.r_[V[:800], np.full(224, np.nan)]}
    responses = [clamp(f"sweep_{k}", padded.get(k, V[: 1000 - k])) for k in (1, 10, 11, 2)]
    traces = mljax.read(write_nwb(tmp_path / "a.nwb", responses), sweep="all")
    assert [len(trace.voltage) for trace in traces] == [999, 900, 800, 989]
    assert "Left out 124" in traces[1].notes[0]


def test_nwb_command_that_is_short_nan_or_missing(tmp_path):
    commands = [np.full(1020, 30.0), np.full(1024, np.nan), np.full(400, 30.0)]
    stimuli = [stimulus(f"s{k + 7}", values, sweep_number=np.uint32(k)) for k, values in enumerate(commands)]
    responses = [clamp(f"r{k}", sweep_number=np.uint32(k)) for k in range(4)]
    short, *others = mljax.read(write_nwb(tmp_path / "a.nwb", responses, stimuli), sweep="all")
    np.testing.assert_allclose(short.current, np.full(1024, 30.0))
    assert [trace.current for trace in others] == [None] * 3
    assert "incomplete" in others[0].notes[0]


def test_nwb_recordings_table_pairs_the_stimuli(tmp_path):
    stimuli = [stimulus("step2", np.full(1024, 1.0)), stimulus("step1", np.full(1024, 2.0))]
    path = write_nwb(tmp_path / "a.nwb", [clamp("cell1"), clamp("cell2")], stimuli, link=True)
    assert [trace.current[0] for trace in mljax.read(path, sweep="all")] == pytest.approx([1, 2])


def test_nwb_voltage_clamp_is_refused(tmp_path):
    with pytest.raises(mljax.InputError, match="voltage-clamp"):
        mljax.read(write_nwb(tmp_path / "a.nwb", [clamp("a", kind="VoltageClampSeries")]))


@pytest.mark.parametrize(
    ("unit", "scale", "step", "time_unit"),
    [("V", 1e-3, 5e-5, "s"), ("\u00b5V", 1e3, 0.05, "ms"), ("", 1, 5e-5, "")],
)
def test_igor(tmp_path, unit, scale, step, time_unit):
    check(mljax.read(write_igor(tmp_path / "a.ibw", V * scale, unit, step, time_unit)))


def test_igor_wave_without_scaling_needs_the_step(tmp_path):
    with pytest.raises(mljax.InputError, match="--dt"):
        mljax.read(write_igor(tmp_path / "a.ibw", V, "mV", 1.0, ""))


def rig_files(folder):
    return [
        write_axograph(folder / "a.axgx", 5e-5, [("Trigger (V)", 5 * PULSE[0]), ("Input 1 (V)", V / 1000)]),
        write_winwcp(folder / "a.wcp", 5e-5, [("Im", "pA", 100 * PULSE, 0.005), ("Vm", "mV", SWEEPS, 0.1)]),
        write_spike2(
            folder / "a.smr",
            [("TTL", "V", 5 * PULSE[0, ::2], 1e-3, 100), ("Ch2", "\u00b5V", V * 1000, 10, 50)],
        ),
    ]


def test_axograph_winwcp_and_spike2(tmp_path):
    for path in rig_files(tmp_path):
        trace = mljax.read(path, sweep=0)
        check(trace)
        assert trace.channel == 1


TIME = np.arange(1024) * 0.05


@pytest.mark.parametrize(
    "variables",
    [
        {"t": TIME, "v": V},
        {"data": np.c_[TIME / 1000, V / 1000]},
        {"Vm": SWEEPS.T, "fs": 20000},
        {"trace": SWEEPS, "dt": 0.05},
    ],
)
def test_arrays(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    savemat(tmp_path / "struct.mat", {"cell": variables})
    np.savez(tmp_path / "a.npz", **variables)
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file.update(variables)
    for name in ("a.mat", "struct.mat", "a.npz", "v73.mat"):
        check(mljax.read(tmp_path / name, sweep=0))


def test_bare_array_needs_the_step_and_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", V)
    with pytest.raises(mljax.InputError, match="--dt"):
        mljax.read(tmp_path / "a.npy")
    check(mljax.read(tmp_path / "a.npy", dt=0.05))
    np.save(tmp_path / "b.npy", np.array([{"v": V}]))
    with pytest.raises(mljax.InputError, match="pickled"):
        mljax.read(tmp_path / "b.npy")


def test_truncated_empty_and_misnamed_files_give_one_line(cli, tmp_path):
    savemat(tmp_path / "a.mat", {"t": TIME, "v": V})
    np.savez(tmp_path / "a.npz", t=TIME, v=V)
    paths = [
        write_abf(tmp_path / "a.abf", [("Vm", "mV", SWEEPS, 0.01, 0)]),
        write_nwb(tmp_path / "a.nwb", [clamp("a")]),
        write_igor(tmp_path / "a.ibw", V, "mV", 5e-5, "s"),
        *rig_files(tmp_path),
        tmp_path / "a.mat",
        tmp_path / "a.npz",
    ]
    for path in paths:
        content = path.read_bytes()
        damaged = {
            f"cut{path.suffix}": content[:-700],
            f"head{path.suffix}": content[:40],
            f"empty{path.suffix}": b"",
        }
        for name, kept in (
            damaged | {"misnamed.csv": content, f"text{path.suffix}": b"0,-60\n0.1,-61\n" * 99}
        ).items():
            (tmp_path / name).write_bytes(kept)
            run = cli("info", name)
            assert (run.code, run.out, run.err.count("\n")) == (1, "", 1), name
