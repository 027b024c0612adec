import re

import numpy as np
import pytest
from cells import spike_train
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mljax
from mljax.recordings.folders import open_recording
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import describe

V = spike_train().voltage[:400].round(3)
TIME = np.arange(400) * 0.05


def table(header, *columns, sep=",", form="{:.10g}"):
    rows = [sep.join(form.format(value) for value in row) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


CLEAN = table("time_ms,V_mV", TIME, V)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"\n',
    "aligned with spaces": table("  Time (ms)   Vm (mV)", TIME, V, sep=" ", form="{:10.3f}"),
    "title and comments": "Cell 3, 12 May 2021\n# gain, 10\nRate,20000\n\n" + CLEAN,
    "commented header": "# " + CLEAN.replace(",", " "),
    "no header": table("", TIME, V),
    "no header, SI units": table("", TIME / 1000, V / 1000, sep=" ", form="{:.8e}"),
    "seconds and volts": table("t [s],Membrane potential [V]", TIME / 1000, V / 1000),
    "units on their own line": table("Time,Voltage\ns,V", TIME / 1000, V / 1000),
    "micro sign": table("Zeit (\u00b5s),Spannung (\u00b5V)", TIME * 1000, V * 1000).encode("cp1252"),
    "wide brackets": table("t\uff08s\uff09,V\uff08V\uff09", TIME / 1000, V / 1000),
    "Greek mu": table("t (\u03bcs),V (\u03bcV)", TIME * 1000, V * 1000),
    "rounded stamps": table("time_ms,V_mV", (TIME + 1e-9).round(1), V),
    "blank rows": CLEAN.replace("\n", "\n\n", 9) + ",\n,\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "row numbers": table(",time_ms,V_mV", range(400), TIME, V),
    "columns swapped": table("V_mV,time_ms", V, TIME),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "thousands separators": table("t (us),V (uV)", TIME * 1000, V * 1000, form='"{:,.1f}"'),
    "spaces in thousands": table("t (us)\tV (uV)", TIME * 1000, V * 1000, sep="\t", form="{:,.1f}").replace(
        ",", " "
    ),
    "dashes for units": table("time_ms,V_mV\n-,-", TIME, V),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "full-width digits": CLEAN.replace("0", "\uff10", 3),
    "units twice": table("time_ms,V_mV\nms,-", TIME, V),
    "footer": CLEAN + "Exported by the rig\n",
    "label column": CLEAN.replace("\n", ",cell A\n"),
    "sweep in a row": " ".join(map(str, V)),
}


def written(tmp_path, content, name="trace.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_reads_the_same(tmp_path, name):
    trace = mljax.read(written(tmp_path, SAME[name]), dt=0.05 if name == "sweep in a row" else None)
    np.testing.assert_allclose(trace.voltage, V, rtol=1e-9)
    assert trace.dt == 0.05


def test_one_column_with_decimal_commas(tmp_path):
    np.testing.assert_array_equal(
        mljax.read(written(tmp_path, table("", V).replace(".", ",")), dt=0.05).voltage, V
    )


def test_a_rate_that_is_no_round_number_survives_rounded_stamps(tmp_path):
    trace = mljax.read(written(tmp_path, table("time (ms),V (mV)", (np.arange(400) / 30).round(2), V)))
    assert trace.dt == pytest.approx(1 / 30, rel=1e-3)


def test_missing_rows_give_unequal_steps(tmp_path):
    keep = np.delete(np.arange(400), [200])
    trace = mljax.read(written(tmp_path, table("time_ms,V_mV", keep / 10, V[keep])))
    np.testing.assert_allclose(trace.time, keep / 10)


def test_sweeps_side_by_side_or_one_below_the_other(tmp_path):
    ragged = table("t (ms),Sweep 1,Sweep 2", TIME, V, np.r_[V[:300] - 5, [np.nan] * 100]).replace("nan", "")
    stacked = table("sweep,t (ms),V", [0] * 400 + [1] * 300, np.r_[TIME, TIME[:300]], np.r_[V, V[:300] - 5])
    for content in (ragged, stacked):
        first, second = mljax.read(written(tmp_path, content), sweep="all")
        np.testing.assert_allclose(first.voltage, V)
        np.testing.assert_allclose(second.voltage, V[:300] - 5)


def test_current_column_comes_along_and_is_no_sweep(tmp_path):
    current = np.repeat([-0.05, -0.07], 200)
    (trace,) = mljax.read(written(tmp_path, table("t (ms),I (nA),V (mV)", TIME, current, V)), sweep="all")
    np.testing.assert_allclose(trace.current, current * 1000)
    assert len(mljax.read(written(tmp_path, table("", TIME, V, current * 1000)), sweep="all")) == 1


def test_atf_groups_columns_by_signal(tmp_path):
    header = (
        'ATF\t1.0\n2\t5\n"Comment=a=b"\n"Signals="\t"Vm"\t"Im"\t"Vm"\t"Im"\n'
        '"Time (s)"\t"Trace #1 (mV)"\t"Trace #1 (pA)"\t"Trace #2 (mV)"\t"Trace #2 (pA)"'
    )
    path = written(tmp_path, table(header, TIME / 1000, V, 0 * V, V - 5, 0 * V + 40, sep="\t"), "a.atf")
    trace = mljax.read(path, sweep=1)
    np.testing.assert_allclose(trace.voltage, V - 5)
    assert (trace.dt, trace.channel, trace.current[0]) == (0.05, 0, 40)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (table("V_mV", V), "--dt"),
        (table("time,V", range(400), V), "--dt"),
        (table("time_ms,V_mV", TIME, V / 1000), "--unit"),
        (table("time_ms,V (V)", TIME, V), "--unit"),
        (table("time_ms,I (pA)", TIME, V), "voltage-clamp"),
        (table("time_ms,V_mV", TIME[::-1], V), "not positive"),
        (CLEAN.replace("\n5,", "\n5,oops"), "line 102: 'oops"),
        (CLEAN.replace("\n5,", "\n5,7,"), "line 102 has 3"),
        (CLEAN.replace("\n0,", "\nabout 0,"), "line 2: 'about 0'"),
        (CLEAN.replace(",", " ms,"), "units belong in the header"),
        (CLEAN.replace(",-", ",~", 30), "line 2: '~"),
        (CLEAN + "20", "truncated"),
        ("time_ms,V_mV\n", "no rows of numbers"),
        ("\n\n", "empty"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_ambiguous_or_broken_text_names_the_cause(tmp_path, content, words):
    with pytest.raises(mljax.InputError, match=words):
        mljax.read(written(tmp_path, content))


PIECES = st.sampled_from(
    [
        *',;\t "\n\r#.-e()|0',
        "nan",
        "inf",
        "1e999",
        "1e308",
        "mV",
        "time",
        "\x00",
        "\u00b5",
        "-65",
        "0.1",
        "ATF ",
    ]
)
EDITS = st.lists(
    st.tuples(st.integers(0, 400), st.integers(0, 40), st.lists(PIECES, max_size=6).map("".join)), max_size=6
)


@settings(
    max_examples=1500, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    base=st.sampled_from(
        [CLEAN[:300], EUROPEAN[:120], SAME["no header"][:200], SAME["row numbers"][:60], ""]
    ),
    edits=EDITS,
    dt=st.sampled_from([None, 0.1]),
)
def test_mangled_text_is_read_or_refused_in_one_line(tmp_path, base, edits, dt):
    for at, removed, inserted in edits:
        at %= len(base) + 1
        base = base[:at] + inserted + base[at + removed :]
    try:
        found, _ = describe(open_recording(written(tmp_path, base), ReadOptions(dt=dt)), None, None)
    except mljax.InputError as error:
        assert "\n" not in str(error)
    else:
        assert 0 < found["dt_ms"] < np.inf and found["sweeps"]
