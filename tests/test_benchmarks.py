"""What the GPU's benchmarks do besides timing. `.ci/run` also runs `gpu.py --quick`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"

PROGRAM = """
%fused (a: f32[4]) -> f32[4] {
  ROOT %sine = f32[4]{0} sine(%a)
}
%step (s: (f32[4])) -> (f32[4]) {
  %x = f32[4]{0} get-tuple-element(%s), index=0
  %one = f32[4]{0} fusion(%x), kind=kLoop, calls=%fused
  %started = ((f32[4]{0}), f32[4]{0}) fusion-start(%one), calls=%fused
  ROOT %ended = f32[4]{0} fusion-done(%started)
}
%test (s: (f32[4])) -> pred[] {
  ROOT %less = pred[] fusion(%s), kind=kLoop, calls=%fused
}
%outer (s: (f32[4])) -> (f32[4]) {
  ROOT %w = (f32[4]{0}) while(%s), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"7"}}
}
ENTRY %main (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  %open = (f32[4]{0}) while(%a), condition=%test, body=%outer
  ROOT %either = (f32[4]{0}) conditional(%a, %a, %a), branch_computations={%step, %outer}
}
"""


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)


def test_kernels_are_counted_through_loops_and_choices():
    from kernel_count import OPEN_LOOP, cost_of

    assert cost_of(PROGRAM) == (OPEN_LOOP * (7 * 2 + 1) + 7 * 2, OPEN_LOOP + 1)


def test_a_slow_job_is_stopped_and_the_next_run_goes_on_with_the_others(tmp_path):
    import gpu
    from gpu_parts import CPU, Job

    jobs = [Job(title, "hardware", {}, CPU) for title in ("slow", "done", "new")]
    results = gpu.Results(tmp_path, "gpu")
    about = {"part": "cpu", "device": CPU, "hardware": "Test"}
    results.add(about | {"title": "slow"} | gpu.run(jobs[0], tmp_path, limit=0.01))
    results.add(about | {"title": "done", "compile_s": 1.0, "seconds": 90.0, "share": 0.5, "peak_mib": 3.0})
    assert [job.title for job in gpu._waiting("cpu", jobs, gpu.Results(tmp_path, "gpu"))] == ["new", "slow"]
    assert "stopped after" in (table := (tmp_path / "gpu.md").read_text()) and "from 50% of the work" in table


@pytest.mark.parametrize(("value", "agree"), [(1.05, True), (1.2, False), (float("nan"), False)])
def test_answers_that_disagree_fail_the_benchmark(tmp_path, value, agree):
    about = {"part": "answers", "title": "Job", "hardware": "Test"}
    records = [
        about | {"device": name, "answers": {"x": [x, 0.1]}} for name, x in (("gpu", value), ("cpu", 1))
    ]
    (tmp_path / "gpu.jsonl").write_text("\n".join(map(json.dumps, records)))
    command = [sys.executable, BENCHMARKS / "gpu.py", "--saved", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode == 0) == agree and ("| yes |" if agree else "| NO |") in done.stdout


def test_the_jobs_need_none_of_the_file_libraries():
    absent = "arviz blackjax h5py igor2 neo neuroml orjson platformdirs pyabf pynwb python_calamine tomli_w"
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent.split()}))\n"
        "import mljax; mljax.configure()\n"
        "import gpu_jobs, pages, peers\n"
        "mljax.study, mljax.population, mljax.simulate, mljax.log_likelihood, mljax.estimate"
    )
    subprocess.run([sys.executable, "-c", script], cwd=BENCHMARKS, check=True)
