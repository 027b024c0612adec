"""Every size that a user can give is refused beyond its limit, before any work."""

import re

import jax
import numpy as np
import pytest
from cells import fast_cell, write_csv

import mljax

HUGE = 1_000_000_000
NAMES_ITS_LIMIT = (
    r"the limit (is|of) [\d,]+|(must lie|a whole number) from [\d.e-]+ to [\d,]+"
    r"|outside the limits, [\d.e-]+ to"
    r"|must be a finite number"
)


@pytest.mark.parametrize(
    "command",
    [
        "simulate a.csv --duration 1e9 --dt 1e6",
        "simulate a.csv --duration 1e9 --dt 1e3",
        "simulate a.csv --duration 1e308 --dt 1e-5",
        "simulate a.csv --duration 1e-299 --dt 1e-300",
        "simulate a.csv --duration inf",
        "study --duration 1e9 --dt 1e6",
        "study --duration 1e9 --dt 1e3",
        "study --duration 1e12",
        "study --duration 1e5 --bootstrap 10000",
        "study --duration 2e5 --starts 1000",
        "study --replicates 9000000 --duration 200,400",
        "study --replicates 9000000 --iterates",
        "study --particles 4000000 --iterations 90000",
        f"study --duration {','.join(['200'] * 101)} --dt {','.join(['0.1'] * 100)}",
        *(
            f"study --{name} {HUGE}"
            for name in ("replicates", "bootstrap", "iterations", "burn-in", "memory")
        ),
        *(f"fit cell.csv --{name} {HUGE}" for name in ("bootstrap", "starts", "memory", "dt")),
        *(
            f"fit cell.csv --method saem --{name} {HUGE}"
            for name in ("particles", "iterations", "resample-every")
        ),
        "fit cell.csv --method saem --particles 4000000 --resample-every 1",
        "info cell.csv --dt 1e-300",
        f"filter cell.csv --params p.json --out a.csv --paths {HUGE}",
        "filter cell.csv --params p.json --out a.csv --proposal transition --particles 4000000",
        "filter cell.csv --params p.json --particles 4000000 --resample-every 10000",
    ],
    ids=lambda command: command[:60],
)
def test_command_line(cli, tmp_path, command):
    write_csv(tmp_path / "cell.csv", fast_cell())
    (tmp_path / "p.json").write_text("{}")
    run = cli(*command.split())
    assert run.code == 2 and run.err.count("\n") == 1
    assert re.search(NAMES_ITS_LIMIT, run.err)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mljax.simulate(substeps=HUGE),
        lambda: mljax.simulate(paths=HUGE),
        lambda: mljax.simulate(dt=np.array([0.1, 1e9])),
        lambda: mljax.simulate(dt=np.zeros(0)),
        lambda: mljax.study(memory_mib=np.nan),
        lambda: mljax.fit(fast_cell().voltage, dt=1e-300),
        lambda: mljax.fit(fast_cell(), thin=HUGE),
        lambda: mljax.fit(
            [fast_cell().voltage[:99]] * 200 + [np.tile(fast_cell().voltage, 30)], dt=0.1, pool=True
        ),
        lambda: mljax.estimate(jax.random.key(0), fast_cell().voltage, 1e6, bootstrap=10),
        lambda: mljax.replicate(jax.random.key(0), mljax.Design(duration=1e9, dt=1e6)),
    ],
)
def test_library(call):
    with pytest.raises(
        (mljax.OptionError, mljax.InputError), match=rf"{NAMES_ITS_LIMIT}|is empty|is too short"
    ):
        call()


def test_a_parameter_file_without_end(cli, tmp_path):
    (tmp_path / "p.json").write_text(" " * 2**21 + "{}")
    assert "limit" in cli("simulate", "a.csv", "--params", "p.json").err


def test_few_long_steps_are_not_padded_into_many():
    assert mljax.simulate(duration=10_000, dt=10_000).voltage.shape == (2,)
