import csv
import json
import logging
import re
import sys
from functools import cache

import numpy as np
import pytest
from cells import HELD, fast_cell, write_csv
from oracles import FAST
from typer.main import get_command

import mljax
from mljax.cli import app, waiting


@pytest.fixture
def held(tmp_path):
    (tmp_path / "held.json").write_text(json.dumps(HELD))
    return "--params", "held.json"


@cache
def fifty_traces():
    """Of many lengths, at two rates."""
    rng = np.random.default_rng(0)
    runs = mljax.simulate(FAST, duration=500, dt=0.025, paths=50, v0=-56.0, u0=0.12).voltage
    strides = rng.choice([4, 3], 50)
    return [
        mljax.Trace(v[: rng.integers(6000, 15_000) : k], 0.025 * k)
        for v, k in zip(runs, strides, strict=True)
    ]


def test_folder_with_corrupt_files(cli, tmp_path, held):
    paths = [
        write_csv(tmp_path / "lab" / f"day{k % 2}" / f"cell{k // 2}.csv", t)
        for k, t in enumerate(fifty_traces())
    ]
    (tmp_path / "lab" / "broken.abf").write_bytes(b"ABF2" + bytes(100))
    (tmp_path / "lab" / "empty.csv").touch()
    run = cli("fit", "lab", *held, "--json")
    fits = {fit["source"]: fit for fit in run.json["fits"]}
    assert (run.code, len(fits), len(run.json["errors"])) == (1, 50, 2)
    for path in paths:
        source = str(path.relative_to(tmp_path))
        alone, together = cli("fit", source, *held, "--json").json["fits"][0], fits[source]
        assert alone["status"] == together["status"]
        assert (
            max(abs(alone["params"][n] - together["params"][n]) / se for n, se in alone["se"].items()) < 0.1
        )


def test_output_folder_keeps_names_as_text_and_errors_as_rows(cli, tmp_path, held):
    write_csv(tmp_path / "=cmd<b>.csv", fast_cell())
    write_csv(tmp_path / "[bold]x.csv", fast_cell(seed=1))
    run = cli("fit", "=cmd<b>.csv", "[bold]x.csv", "@missing.csv", *held, "--out", "out", "--profile", "phi")
    assert run.code == 1 and "[bold]x.csv" in run.out and "profile interval of phi" in run.out
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"result.json", "fits.csv", "report.html"}
    rows = list(csv.DictReader((tmp_path / "out" / "fits.csv").read_text().splitlines()))
    assert [(row["source"], row["status"]) for row in rows] == [
        ("'=cmd<b>.csv", "ok"),
        ("[bold]x.csv", "ok"),
        ("'@missing.csv", "error"),
    ]
    assert float(rows[0]["V_K"]) == mljax.load("out")[0].params.V_K
    page = (tmp_path / "out" / "report.html").read_text()
    assert "=cmd&lt;b&gt;.csv" in page and "<b>" not in page and "@missing.csv" in page
    assert cli("fit", "=cmd<b>.csv", *held, "--out", "out").code == 2
    assert (tmp_path / "out" / "report.html").read_text() == page


def test_interrupted_fit_resumes(tmp_path):
    class Interrupted(Exception):
        pass

    def interrupt(done, total):
        raise Interrupted

    traces = [fast_cell(seed=seed) for seed in range(10)]
    with pytest.raises(Interrupted):
        mljax.fit(traces, params=HELD, checkpoint=tmp_path, progress=interrupt)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    resumed, unbroken = mljax.fit(traces, params=HELD, checkpoint=tmp_path), mljax.fit(traces, params=HELD)
    assert 0 < len(kept) < 10 and all(path.stat().st_mtime_ns == written for path, written in kept.items())
    assert [fit.to_dict() for fit in resumed] == [fit.to_dict() for fit in unbroken]


def test_simulate_then_filter(cli, tmp_path):
    (tmp_path / "p.json").write_text('{"gamma": 1.0}', encoding="utf-16")
    assert cli("simulate", "cell.csv", "--duration", 250, "--seed", 4).code == 0
    assert (tmp_path / "cell.csv").read_text().startswith("time_ms,V_mV,U\n0,-26,0.2\n")
    run = cli(
        "filter", "cell.csv", "--params", "p.json", "--u0", 0.2, "--out", "gate.csv", "--paths", 2, "--json"
    )
    truth, found = (np.genfromtxt(name, delimiter=",", names=True) for name in ("cell.csv", "gate.csv"))
    gaussian = float(mljax.log_likelihood(mljax.PAPER, truth["V_mV"], 0.1, u0=0.2))
    assert run.json["log_likelihood"] == pytest.approx(gaussian, abs=0.2)
    assert np.mean((found["U_low"] <= truth["U"]) & (truth["U"] <= found["U_high"])) > 0.7
    assert "U_path_1" in found.dtype.names
    assert cli("simulate", "cell.csv").code == 2


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["fit", "cell.csv", "--window", "900:950"], 1, "out of range"),
        (["fit", "cell.csv", "--window", "100:900"], 1, "out of range"),
        (["fit", "cell.csv", "--sweep", "3"], 1, "out of range"),
        (["fit", "cell.csv", "--channel", "7"], 1, "out of range"),
        (["fit", "cell.csv", "--window", "10:11"], 1, "too short"),
        (["fit", "cell.csv", "--window", "50:10"], 2, "ends before"),
        (["fit", "cell.csv", "--window", "50-100"], 2, "colon"),
        (["fit", "cell.csv", "--dt", "0"], 2, "positive"),
        (["fit", "cell.csv", "--unit", "pA"], 2, "not a unit of voltage"),
        (["fit", "cell.csv", "--free", "C,g_K"], 2, "cannot be estimated"),
        (["fit", "cell.csv", "--bound", "g_K"], 2, "colon"),
        (["fit", "cell.csv", "--params", "cell.csv"], 1, "Write JSON"),
        (["fit", "cell.csv", "--out", "cell.csv"], 2, "is a file"),
        (["fit", "nowhere.abf"], 1, "cannot open"),
        (["info", "."], 1, "cannot open"),
        (["simulate", "x.csv", "--dt", "-1"], 2, "positive"),
        (["simulate", "cell.csv/x.csv"], 1, "Check the path"),
        (["study", "--seed", "-1"], 2, "seed"),
    ],
)
def test_mistakes_give_one_line(cli, tmp_path, arguments, code, words):
    write_csv(tmp_path / "cell.csv", fast_cell())
    run = cli(*arguments)
    assert run.code == code and words in run.err and run.err.count("\n") == 1


@pytest.mark.parametrize("command", ["fit", "study"])
def test_help_lists_every_option_once_with_the_everyday_ones_first(cli, command):
    options = [one.opts[0] for one in get_command(app).commands[command].params if one.opts[0][0] == "-"]
    example, listed = cli(command, "--help").out.split("Everyday options:\n")
    assert f"  mljax {command} " in example
    assert sorted(re.findall(r"^  (--[\w-]+)", listed, re.MULTILINE)) == sorted([*options, "--help"])
    assert "--model" in listed.split("\n\n")[0] and "--particles" not in listed.split("\n\n")[0]


def test_a_log_says_what_the_wait_is_for(cli, tmp_path, held):
    write_csv(tmp_path / "cell.csv", fast_cell())
    stages = re.findall(r"^\[ *\d+ s\] (.*)\.\.\.$", cli("fit", "cell.csv", *held, "--out", "out").err, re.M)
    wanted = ["Fitting the voltage", "Checking the firing", "Drawing the report"]
    assert [stage for stage in dict.fromkeys(stages) if stage in wanted] == wanted


def test_a_terminal_shows_the_stage_and_the_count(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with waiting.shown("Fits") as count:
        count(1, 3)
        logging.getLogger("mljax").info("Compiling")
    assert re.search("Compiling .*Fits: 1 of 3", capsys.readouterr().err)
    assert not logging.getLogger("mljax").handlers
