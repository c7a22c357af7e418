"""`gpucg doctor` passes only if whole public calls give their known answers."""

import re

import numpy as np
import pytest

from gpucg.backends import choice, cuda
from gpucg.cli import checks, main, timings
from gpucg.solving import solve


@pytest.fixture
def doctor(capsys):
    def run(*flags):
        with pytest.raises(SystemExit) as ended:
            main(["doctor", *flags])
        captured = capsys.readouterr()
        assert "Traceback" not in captured.out + captured.err
        return ended.value.code, captured.out + captured.err

    return run


@pytest.fixture
def thread_shape_only(card, monkeypatch):
    every = list(checks.gpu_checks())
    monkeypatch.setattr(checks, "gpu_checks", lambda: [check for check in every if check[1] == "thread"])


def failed_calls(report):
    return set(re.findall(r"^  (\S.*?) +thread +float\d\d  FAILED", report, re.MULTILINE))


def test_a_sound_card_passes_with_its_versions_in_the_report(doctor, thread_shape_only):
    code, report = doctor()
    assert (code, report.count("  right"), "FAILED" in report) == (0, 10, False)
    assert re.search(r"GPU 0: .*sm_\d+.*\nCuPy \d.*driver \d+, runtime \d+, NVRTC \d", report)


@pytest.mark.exhaustive
def test_each_call_is_checked_on_every_shape_and_type(doctor, card, monkeypatch):
    seen, begin = set(), cuda.CudaRun.__init__

    def spied(run, task):
        begin(run, task)
        layout = run.kernel.layout
        team = "grid" if layout.staged else "thread" if layout.team == 1 else "warp" if layout.team == 32 else "block"
        seen.add((current[-1], team, task.dtype.name))

    current, every = ["the test solve"], list(checks.gpu_checks())

    def named(call, check):
        return lambda *given: current.append(call) or check(*given)

    monkeypatch.setattr(cuda.CudaRun, "__init__", spied)
    monkeypatch.setattr(checks, "gpu_checks", lambda: [(call, shape, named(call, f)) for call, shape, f in every])
    code, report = doctor()
    assert code == 0, report
    calls = "minimize, NumPy starts", "minimize, CuPy starts", "multistart", "fit"
    assert seen >= {(call, team, dtype) for call in calls for team in checks.TEAMS for dtype in ("float64", "float32")}


def test_a_fault_in_building_results_on_the_device_fails_it(doctor, thread_shape_only, monkeypatch):
    """The kernels are sound, so the test solve that `auto` relies on still passes."""

    def faulty(task, answers):
        return "" if isinstance(answers.status, np.ndarray) else answers.status + np.zeros(1)

    monkeypatch.setattr(solve, "_bad_data", faulty)
    code, report = doctor()
    assert (code, "cuda:  works" in report) == (1, True)
    assert "minimize, CuPy starts" in failed_calls(report)
    assert "minimize, NumPy starts" not in failed_calls(report)


def test_wrong_answers_that_are_called_successes_fail_every_call(doctor, thread_shape_only, monkeypatch):
    advance = cuda.CudaRun.advance

    def faulty(run, steps):
        more = advance(run, steps)
        if not more:
            run.answers.x[...] += 0.1
        return more

    assert choice.cuda_trouble(None) is None
    monkeypatch.setattr(cuda.CudaRun, "advance", faulty)
    code, report = doctor()
    assert (code, report.count("  right")) == (1, 0)
    assert "x is off by 0.1" in report


def test_a_card_that_is_not_there_is_one_line_of_error(doctor, card):
    code, report = doctor("--device", "99")
    assert code == 2
    assert "error: there is no device 99" in report


def test_timings_set_the_gpu_beside_the_cpu(doctor, thread_shape_only, monkeypatch):
    monkeypatch.setattr(
        timings, "JOBS", [job._replace(most=4 * job.least) for job in timings.JOBS if job.unit == "fits"]
    )
    code, report = doctor("--time")
    rows = re.findall(r"(float\d\d)  (cuda|cpu) +[\d,]+ fits/s \((?:64|256) in .* 100.0% converged", report)
    assert (code, sorted(rows)) == (0, [(t, b) for t in ("float32", "float64") for b in ("cpu", "cuda")])


@pytest.mark.parametrize("job", timings.JOBS, ids=lambda job: job.unit)
def test_each_timed_job_converges(job):
    timing = timings.timed(job._replace(most=job.least), {"backend": "numpy", "dtype": "float64"})
    assert (timing.size, timing.converged) == (job.least, 1)
