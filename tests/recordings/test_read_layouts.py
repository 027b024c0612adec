"""Files as rigs, simulators and other programs lay them out."""

from datetime import UTC, datetime

import h5py
import numpy as np
import openpyxl
import pynwb
import pytest
from cells import stepped_cell
from matplotlib.image import imread
from scipy.io import savemat
from test_read_text import table, written
from writers import abf_epochs, write_abf, write_axograph, write_heka, write_igor, write_winwcp

import mljax
from mljax.cli.collecting import Collector
from mljax.recordings.folders import Source
from mljax.recordings.read_options import ReadOptions

V, I = stepped_cell()
TIME = 0.1 * np.arange(5000)
NOISE = np.random.default_rng(1).normal(size=V.shape)


def check(path, voltages=V, currents=None, **how):
    traces = mljax.read(path, sweep="all", **how)
    np.testing.assert_allclose([trace.voltage for trace in traces], voltages, atol=0.02)
    assert [trace.dt for trace in traces] == pytest.approx([0.1] * len(traces))
    if currents is not None:
        np.testing.assert_allclose([trace.current for trace in traces], currents, atol=0.5)
    return " ".join(traces[0].notes)


def inputs():
    return Collector(None, ReadOptions())


@pytest.mark.parametrize("rail", [327.0, -327.0, 150.0])
def test_a_railed_sweep_is_flagged_and_the_others_are_kept(cli, tmp_path, rail):
    voltages = np.r_[V, [np.where(TIME > 120, rail, V[2])]]
    path = write_abf(tmp_path / "a.abf", [("Vm", "mV", voltages, 0.01, 0)], 100.0)
    run = cli("info", path, "--json")
    assert [one["railed"] for one in run.json["sweeps"]] == [False] * 3 + [True] and "3 is railed" in run.err
    assert mljax.read(path).sweep == 2
    collected = inputs()
    assert [trace.sweep for trace in collected.read(Source([path]), "all", None)] == [0, 1, 2]
    assert [(one["sweep"], "railed" in one["message"]) for one in collected.errors] == [(3, True)]


@pytest.mark.parametrize("levels", [(50, 100, 150), (-40, -20, 30)], ids=["fires", "silent"])
def test_current_clamp_with_outputs_in_millivolts(tmp_path, levels):
    sweeps, currents = stepped_cell(levels)
    channels = [("Im", "pA", currents + NOISE, 0.1, 0), ("Vm", "mV", sweeps, 0.01, 1)]
    check(write_abf(tmp_path / "a.abf", channels, 100.0, output="mV"), sweeps, currents)


def test_a_current_headed_by_its_size_is_still_a_current(tmp_path):
    check(written(tmp_path, table("t (ms),V,step of 50 pA", TIME, V[0], I[0])), V[:1], I[:1])


def test_columns_of_numbered_currents_are_still_voltage_clamp(tmp_path):
    with pytest.raises(mljax.InputError, match="voltage-clamp"):
        mljax.read(written(tmp_path, table("t (ms),IN 0 pA,IN 1 pA", TIME, *(NOISE[:2] - 50))))


def test_of_two_cells_the_one_that_fires_comes_with_its_own_current(tmp_path):
    quiet, firing = ("Vm1", "mV", NOISE - 70, 0.01, 0), ("Vm2", "mV", V, 0.01, 2)
    monitors = ("Im1", "pA", NOISE, 0.1, 1), ("Im2", "pA", I + NOISE, 0.1, 3)
    path = write_abf(tmp_path / "a.abf", [quiet, monitors[0], firing, monitors[1]], 100.0)
    assert "channel 2, which fires" in check(path, V, I)
    fields = abf_epochs((1, -30, 3000), output=1)
    path = write_abf(tmp_path / "a.abf", [quiet, ("Vm2", "mV", NOISE - 60, 0.01, 1)], 100.0, fields=fields)
    assert "which is stimulated" in check(path, NOISE - 60)


@pytest.mark.parametrize(
    ("heading", "values"), [("ch1 (mV)", 3 * NOISE[0]), ("breathing", 9 * np.sin(TIME / 50) - 40)]
)
def test_other_signals_get_a_note(tmp_path, heading, values):
    assert "may not be a membrane" in check(
        written(tmp_path, table(f"t (ms),{heading}", TIME, values)), [values]
    )
    assert not check(written(tmp_path, table("t (ms),EMG (mV),V (mV)", TIME, values, V[0])), V[:1])


def test_winwcp_records_have_their_own_range_and_step(tmp_path):
    channels = [("Im", "pA", I[:, :4096], 0.005), ("Vm \u00b5", "mV", V[:, :4096], 0.02)]
    dates = {"VER": 9, "RTIME": "12/31/2020 3:04:05 PM", "CTIME": "31.12.2020 15:04", "ID": "a=b"}
    path = write_winwcp(tmp_path / "a.wcp", [1e-4, 5e-5, 2e-4], channels, [10, 5, 2.5], (1, 0), **dates)
    traces = mljax.read(path, sweep="all")
    assert [trace.dt for trace in traces] == [0.1, 0.05, 0.2]
    np.testing.assert_allclose(
        [(t.voltage, t.current) for t in traces], np.stack([V, I], 1)[..., :4096], atol=0.05
    )


def test_abf_1_sweeps_of_unequal_length(tmp_path):
    path = write_abf(tmp_path / "a.abf", [("Vm", "mV", V, 0.01, 0)], lengths=[1000, 14_000])
    assert [len(trace.voltage) for trace in mljax.read(path, sweep="all")] == [1000, 14_000]


@pytest.mark.parametrize(("scale", "coarse"), [(1, 10), (1, 60), (1e-3, 10)])
def test_variable_steps_with_repeats_and_no_unit(tmp_path, scale, coarse):
    rows = np.sort(np.r_[np.flatnonzero((V[2] > -50) | (np.arange(5000) % coarse == 0)), 1200, 3000])
    path = written(tmp_path, table("", scale * TIME[rows], V[2, rows], sep="\t"), "a.dat")
    np.testing.assert_allclose(mljax.read(path).time, TIME[np.unique(rows)], atol=1e-6)
    even = mljax.read(path, dt=0.1)
    assert (
        even.dt == 0.1 and even.time[-1] == pytest.approx(TIME[rows[-1]]) and "Interpolated" in even.notes[-1]
    )
    with pytest.raises(mljax.InputError, match="--dt cannot serve"):
        mljax.read(written(tmp_path, table("", 1000 * TIME[rows], V[2, rows])), dt=0.1)


@pytest.mark.parametrize(
    ("top", "labels", "dt"),
    [
        (None, None, 0.1),
        (["", *range(5000)], [0, 1, 2], 0.1),
        (["pA", *range(5000)], [-50, 50, 150], 0.1),
        ([f'"V{k}"' for k in range(5000)], ['"1"', '"2"', '"3"'], 0.1),
        (None, [1, 2, 3], 0.1),
        (["time (ms)", *TIME.round(1)], ["sweep 1", "sweep 2", "sweep 3"], None),
        (list(TIME.round(1)), None, None),
    ],
)
def test_a_sweep_in_each_row(tmp_path, top, labels, dt):
    rows = [[*(labels or [])[k : k + 1], *sweep.round(3)] for k, sweep in enumerate(V)]
    check(written(tmp_path, "".join(",".join(map(str, row)) + "\n" for row in [top, *rows] if row)), dt=dt)


@pytest.mark.parametrize("index", [np.arange(5000) + 1, np.arange(5000) + 700, np.arange(5000) * 5])
@pytest.mark.parametrize("header", ["", ",a,b"])
def test_an_index_column_before_the_time(tmp_path, header, index):
    check(written(tmp_path, table(header, index, TIME, V[0])), V[:1])


def test_abfload(tmp_path):
    data, names = np.stack([I.T + NOISE.T, V.T], axis=1), {"recChNames": np.array(["Im", "Vm"], object)}
    savemat(tmp_path / "a.mat", {"d": data, "si": 100})
    assert "Took 'd 0' as the current" in check(tmp_path / "a.mat", V, I)
    header = names | {"recChUnits": np.array(["pA", "mV"], object), "si": 100, "dataPts": np.arange(9.0)}
    savemat(tmp_path / "a.mat", {"d": data, "h": header})
    check(tmp_path / "a.mat", V, I)
    assert mljax.read(tmp_path / "a.mat").current_unit == "pA"


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (2, 0, 1)])
def test_an_array_of_channels_sweeps_and_samples_in_any_order(tmp_path, axes):
    np.savez(tmp_path / "a.npz", data=np.stack([V, I]).transpose(axes), dt=0.1)
    check(tmp_path / "a.npz", V, I)


def test_spike2_and_patchmaster_exports(tmp_path):
    def channel(title, unit, values, **more):
        return {"title": title, "units": unit, "interval": 1e-4, "values": values[:, None], **more}

    counts = np.round((V[0] + 5) * 100).astype("i2")
    channels = {
        "a_Ch1": channel("Im", "nA", I[0] / 1000),
        "a_Ch2": channel("Vm", "mV", counts, scale=0.01, offset=-5),
    }
    savemat(tmp_path / "a.mat", channels | {"a_Ch3": {"title": "keys", "times": np.arange(5.0)}})
    check(tmp_path / "a.mat", V[:1], I[:1])
    both = np.stack([I * 1e-12, V / 1000], axis=1)
    savemat(
        tmp_path / "a.mat",
        {f"Trace_1_2_{9 + k}_{j + 1}": np.c_[TIME / 1000, both[k, j]] for k, j in np.ndindex(3, 2)},
    )
    check(tmp_path / "a.mat", V, I)


def test_structs_in_cells_have_their_own_steps_and_what_is_left_out_is_named(tmp_path):
    cells = np.array([["a", "b"], [{"Vm": V[0], "dt": 0.1}, {"Vm": V[1], "dt": 0.05}]], object)
    savemat(tmp_path / "a.mat", {"c": cells, "photodiode": NOISE[0] + 900})
    first, second = mljax.read(tmp_path / "a.mat", sweep="all")
    assert (first.dt, second.dt) == (0.1, 0.05) and "Left out 'photodiode'" in first.notes[-1]


@pytest.mark.parametrize("as_struct", [False, True])
def test_version_7_3_cells_and_struct_arrays(tmp_path, as_struct):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, rows in {"Vm": V, "I_pA": I, "dt": np.full((3, 1), 0.1)}.items():
            stored = [file.create_dataset(f"#refs#/{name}{k}", data=row[None]) for k, row in enumerate(rows)]
            references = np.array([[one.ref] for one in stored], h5py.ref_dtype)
            if as_struct:
                file[f"s/{name}"] = references
            else:
                file[name] = 0.1 if name == "dt" else references
                file[name].attrs["MATLAB_class"] = np.bytes_("double" if name == "dt" else "cell")
    check(tmp_path / "a.mat", V, I)


@pytest.mark.parametrize(("relative", "block"), [(True, 0), (False, 0), (True, 3000)])
def test_patchmaster(tmp_path, relative, block):
    segments = (0.1, 0, 0), (0.3, 0.05, 0.05), (0.1, 0, 0)
    check(write_heka(tmp_path / "a.dat", V, 1e-4, segments, -0.02, relative, block), V, I - 20 * relative)
    with pytest.raises(mljax.InputError, match="voltage-clamp"):
        mljax.read(write_heka(tmp_path / "b.dat", V, 1e-4, segments, mode=3))


def test_patchmaster_text(tmp_path):
    header = '"Index", "Time[s]", "I-mon[A]", "Time[s]", "V-mon[V]"'
    blocks = [
        f"Sweep_1_1_{k + 1},  5.0E+04, 12:00:0{k}.000\n"
        + table(header, range(5000), TIME / 1000, I[k] * 1e-12, TIME / 1000, V[k] / 1000, sep=",  ")
        for k in range(3)
    ]
    check(written(tmp_path, "Series_1_1\n" + "\n".join(blocks), "a.asc"), V, I)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cell 3", "=1+1"])
    for k in range(2):
        sheet = book.create_sheet(f"step {k}")
        for row in [
            ["Recorded at 22 C"],
            [],
            ["t (s)", "Vm (mV)", "I (pA)"],
            *np.c_[TIME / 1000, V[k], I[k]].tolist(),
        ]:
            sheet.append(row)
    sheet["B4"] = f"\u2212{-V[1, 0]:.3f}"
    book.save(tmp_path / "a.xlsx")
    assert "Left out the sheet(s) 'Sheet'" in check(tmp_path / "a.xlsx", V[:2], I[:2])


def test_igor_text(tmp_path):
    scale = 'X SetScale/P x 0,0.0001,"s", {0}; SetScale y 0,0,"{1}", {0}\n'
    plain = "WAVES/D\tVm\t'I m'\nBEGIN\n" + table("", V[0] / 1000, I[0] * 1e-12, sep="\t") + "END\n"
    path = written(tmp_path, "IGOR\n" + plain + scale.format("Vm", "V") + scale.format("'I m'", "A"), "a.itx")
    check(path, V[:1], I[:1])
    matrix = "IGOR\nWAVES/N=(5000,3)/D w\nBEGIN\n" + table("", *V, sep="\t")
    check(written(tmp_path, matrix + 'END\nX SetScale/I x 0,499.9,"ms", w\n', "a.itx"))
    with pytest.raises(mljax.InputError, match="truncated"):
        mljax.read(written(tmp_path, matrix, "a.itx"))


def test_wavesurfer(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        header = {"AIChannelNames": [b"off", b"Vm ", b"Im "], "AIChannelUnits": [b"V ", b"mV", b"pA"]}
        header |= {"AIChannelScales": [[1], [0.01], [0.001]], "IsAIChannelActive": [[0], [1], [1]]}
        header |= {"AcquisitionSampleRate": [[1e4]], "AIScalingCoefficients": [[0.1, 1e-4, 0, 0]] * 2}
        file.create_group("header").update(header)
        for k in range(3):
            volts = np.stack([V[k] * 0.01, I[k] * 0.001])
            file[f"sweep_{k + 9:04}/analogScans"] = np.round((volts - 0.1) * 1e4).astype("i2")
    check(tmp_path / "a.h5", V, I)


def test_stimfit(tmp_path):
    about = np.dtype([("dt", "f8"), ("xunits", "S2"), ("yunits", "S2")])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["description"] = np.array([(2,)], [("channels", "i4")])
        for k, (name, unit, sweeps) in enumerate([("IN 0", "mV", V), ("IN 1", "pA", I)]):
            file[f"channels/ch{k}"] = np.array([name], "S")
            for j, sweep in enumerate(sweeps):
                file[f"{name}/section_{j}/data"] = sweep.astype("f")
                file[f"{name}/section_{j}/description"] = np.array([(0.1, "ms", unit)], about)
    check(tmp_path / "a.h5", V, I)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [("a.smrx", b"S64", "Spike2"), ("a.dat", b"CEDFILE", "CED Signal"), ("a.csv.gz", b"\x1f\x8b", "archive")],
)
def test_a_format_that_we_lack_is_named(cli, tmp_path, name, content, words):
    run = cli("info", written(tmp_path, content + bytes(range(200)), name))
    assert run.code == 1 and words in run.err and "damaged" not in run.err


def test_a_folder_of_igor_pairs_lists_only_the_voltages(tmp_path):
    voltage = write_igor(tmp_path / "c_ch1_5.ibw", V[0], "mV", 1e-4, "s")
    write_igor(tmp_path / "c_ch0_5.ibw", I[0], "pA", 1e-4, "s")
    assert list(inputs().sources([tmp_path])) == [Source([voltage])]


def test_info_draws_what_was_read(cli, tmp_path):
    path = write_abf(tmp_path / "a$^$.abf", [("Vm", "mV", V, 0.01, 0), ("Im", "pA", I, 0.1, 1)], 100.0)
    assert [cli("info", path, "--plot").code for _ in range(2)] == [0, 2]
    assert cli("info", path, "--plot", "quiet.png", "--window", "0:90", "--json").json["sweeps"]
    marked = [
        (np.abs(imread(name)[..., :3] - [0.835, 0.369, 0]).max(2) < 0.02).any()
        for name in ("a$^$.abf.png", "quiet.png")
    ]
    assert marked == [True, False] and cli("info", path, "b.abf").code == 2


def igor_text(waves, unit="mV"):
    blocks = (
        f"WAVES {name}\nBEGIN\n{table('', values)}END\n"
        f'X SetScale/P x 0,0.1,"ms", {name}; SetScale y 0,0,"{unit}", {name}\n'
        for name, values in waves
    )
    return "IGOR\n" + "".join(blocks)


def test_igor_waves_of_one_name_in_two_data_folders(tmp_path):
    check(written(tmp_path, igor_text([("Vm", V[0]), ("Vm", V[1])]), "a.itx"), V[:2])


def test_neuromatic_letters_are_channels_and_its_results_are_no_sweeps(tmp_path):
    waves = [(f"Record{letter}{k}", rows[k]) for letter, rows in (("A", V), ("B", I)) for k in range(3)]
    path = written(tmp_path, igor_text([*waves, ("ST_Peak", V.max(1))], unit=""), "a.itx")
    assert "ST_Peak" in check(path, V, I)


def test_a_hidden_sheet_is_no_sweep(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t (ms)", "V (mV)"), *zip(TIME, V[0], strict=True)]:
        book.active.append(row)
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    assert "hidden" in check(tmp_path / "a.xlsx", V[:1])


def test_axograph_episodes_without_groups(tmp_path):
    check(write_axograph(tmp_path / "a.axgx", 1e-4, [("Membrane Voltage (V)", row / 1000) for row in V]))


def test_nwb_channel_conversion(tmp_path):
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("group", "", "cortex", file.create_device(name="rig"))
    file.add_electrode(group=group, location="cortex")
    electrodes = file.create_electrode_table_region([0], "one")
    scales = {"rate": 1e4, "conversion": 1e-3, "channel_conversion": [2.0]}
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="Vm", data=V[0, :, None] / 2, electrodes=electrodes, **scales)
    )
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(file)
    check(tmp_path / "a.nwb", V[:1])


def test_the_peaks_of_an_integrate_and_fire_cell_are_spikes(cli, tmp_path):
    voltage = -50 - 15 * np.exp(-(TIME % 40) / 10) + 0.05 * NOISE[0]
    voltage[399::400] = 20
    run = cli("info", written(tmp_path, table("t (ms),V (mV)", TIME, voltage)), "--json")
    assert run.json["sweeps"][0]["spikes"] == 12
