"""Tasks on several cores: the same results, and no process left behind."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import torch
from oracles import ROOT

import torchmpo as tm
from torchmpo.machine import launchers, processes, workers

pytestmark = pytest.mark.skipif(processes.own_cores() < 2, reason="needs two cores")


@pytest.fixture
def helper():
    """A helper that is running already, so that even short tasks are shared."""
    return workers.Pool.of(1).executor.submit(os.getpid).result()


def slowly(work):
    return lambda task: (time.sleep(0.1), work(task))[1]


def test_tasks_are_shared_and_each_is_done_once(helper):
    with workers.using(2):
        found = dict(workers.side_by_side(slowly(lambda x: (x * x, os.getpid(), torch.get_num_threads())), range(8)))
    squares, places, threads = zip(*(found[index] for index in range(8)), strict=True)
    assert squares == tuple(np.arange(8) ** 2) and set(places) == {helper, os.getpid()} and set(threads) == {1}
    assert torch.get_num_threads() == 1


def test_what_a_helper_cannot_do_is_done_here(helper, caplog):
    lock, here = threading.Lock(), os.getpid()
    with workers.using(2):
        locked = dict(workers.side_by_side(slowly(lambda x: lock.locked() or os.getpid()), range(3)))
        picky = dict(workers.side_by_side(slowly(lambda x: x / (os.getpid() == here)), range(4)))
        killed = dict(workers.side_by_side(slowly(lambda x: x if os.getpid() == here else os._exit(1)), range(4)))
        with pytest.raises(ZeroDivisionError):
            list(workers.side_by_side(lambda x: 1 / x, [1, 0]))
    assert set(locked.values()) == {here} and "one core" in caplog.text
    assert picky == killed == dict(enumerate(range(4)))


def test_workers_stay_within_this_ranks_cores(monkeypatch):
    with workers.using(10**3):
        assert torch.get_num_threads() == processes.own_cores() <= len(psutil.Process().cpu_affinity())
    monkeypatch.setattr(launchers, "placement", lambda: launchers.Placement(0, 10**3))
    with workers.using(8):
        assert torch.get_num_threads() == 1
    with pytest.raises(tm.InputError, match="workers"):
        tm.evolve(tm.Lindbladian(tm.Chain(1)), "+z", [1], workers=0)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(helper):
    def drawn(random):
        model = tm.Lindbladian(tm.Chain(5)).add_field("x", lambda t: 1 + t).add_field("z", random.normal(size=5))
        return model.add_coupling("z", "z").add_jump("-", 0.3)

    models, quiet = [drawn(np.random.default_rng(seed)) for seed in range(4)], {"progress": False}
    jobs = [
        lambda **own: [tm.trajectories(drawn, "+z", [0, 0.5], trajectories=8, method="ket", seed=1, **own)],
        lambda **own: tm.evolve(models, "+z", [0, 0.5], bond_dim=8, observables={"a": lambda s: tm.purity(s)}, **own),
    ]
    for job in jobs:
        for one, two in zip(job(workers=1, **quiet), job(workers=2, **quiet), strict=True):
            assert np.array_equal(one.profiles, two.profiles) and one.verdict == two.verdict


@pytest.mark.slow
def test_a_search_that_goes_on_while_its_weight_is_checked_has_the_same_result(monkeypatch, tmp_path):
    monkeypatch.setattr("torchmpo.runs.run.START_UP", 0)
    taken, begin = [], tm.runs.run.Run.begin
    monkeypatch.setattr(tm.runs.run.Run, "begin", lambda run, *given: taken.append(run._ahead) or begin(run, *given))
    model = tm.models.rydberg_array(tm.Chain(12), rabi=4.0, detuning=1.0, c6=8.0, decay=0.01, dephasing=0.04)
    options = {"method": "splitting", "accuracy": 2e-2, "progress": False}
    one, two = (tm.evolve(model, "-z", [0, 1, 2], workers=n, out=tmp_path / f"{n}", **options) for n in (1, 2))
    assert any(taken) and np.array_equal(one.profiles, two.profiles) and one.verdict == two.verdict
    assert (tmp_path / "1/observables.csv").read_text() == (tmp_path / "2/observables.csv").read_text()


SCRIPT = """
import sys, numpy as np, torchmpo as tm
print("started", flush=True)
models = [tm.Lindbladian(tm.Chain(9)).add_field("x", lambda t, h=h: h).add_coupling("z", "z") for h in (1, 2, 3)]
tm.evolve(models, "+z", np.arange(int(sys.argv[2])), method="vector", workers=2, out=sys.argv[1], resume=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_script_without_a_guard_leaves_no_process_behind(number, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    arguments = [sys.executable, tmp_path / "script.py", tmp_path / "out", "100000"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": str(ROOT)}) as script:
        try:
            for _ in range(1200):
                if len(list(tmp_path.glob("out/*/observables.csv"))) == 2:
                    break
                time.sleep(0.1)
            time.sleep(1)
            children = psutil.Process(script.pid).children(recursive=True)
            script.send_signal(number)
            assert children and script.wait(30) != 0 and not psutil.wait_procs(children, timeout=15)[1]
        finally:
            script.kill()
        assert script.stdout.read().count(b"started") == 1
    assert number == signal.SIGKILL or all(tm.load(each).time > 0 for each in tmp_path.glob("out/model-00[01]"))
