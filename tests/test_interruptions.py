"""A job that is stopped while it saves is finished by the same command."""

import os
from itertools import count
from pathlib import Path

import pytest
from cells import fast_cell, write_csv
from oracles import FAST

import mljax


class Killed(BaseException):
    pass


def kill_at(patch, stage):
    """Stop at the given change to the files, once saving has begun. As after SIGKILL, no more follow."""
    changes, saving = count(), []

    def guarded(real):
        def change(path, *arguments, **options):
            if Path(path).name.startswith("saving-"):
                saving.append(path)
            if saving and next(changes) >= stage:
                raise Killed
            return real(path, *arguments, **options)

        return change

    for name in ("touch", "replace", "unlink"):
        patch.setattr(Path, name, guarded(getattr(Path, name)))


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (["study", "--replicates", 16], {"estimates.csv", "estimates.png"}),
        (["study", "--replicates", 16, "--checkpoint", "kept"], {"estimates.csv", "estimates.png"}),
        (["fit", "cell.csv", "--params", "cell.json", "--free", "gamma"], {"fits.csv", "report.html"}),
    ],
)
def test_killed_at_every_stage_of_saving(cli, tmp_path, monkeypatch, command, files):
    write_csv(tmp_path / "cell.csv", fast_cell())
    (tmp_path / "cell.json").write_text(str(FAST.to_dict()).replace("'", '"'))
    monkeypatch.setattr("mljax.api.inspecting.report_page", lambda *_: "a page")
    monkeypatch.setattr("mljax.report.canvas.to_png", lambda _: b"a picture")
    for stage in count():
        out = tmp_path / f"out{stage}"
        with monkeypatch.context() as patch:
            kill_at(patch, stage)
            try:
                cli(*command, "--out", out)
                break
            except Killed:
                pass
        if (out / "result.json").exists():
            assert cli(*command, "--seed", 1, "--out", out).code == 2
        assert cli(*command, "--out", out).code == 0
        assert set(os.listdir(out)) == {"result.json", *files} and mljax.load(out)
    assert stage >= 7 and cli(*command, "--out", out).code == 2


def test_a_picture_in_the_way_is_refused_before_the_work(cli, tmp_path):
    (tmp_path / "estimates-1.png").write_text("mine")
    run = cli("study", "--duration", "200,400", "--out", tmp_path)
    assert (
        run.code == 2 and "estimates-1.png exists" in run.err and os.listdir(tmp_path) == ["estimates-1.png"]
    )
