"""Every method and entry point keeps the same contract, since they share one loop."""

import copy
import itertools
import math
import signal
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch

import torchmpo as tm
from torchmpo.machine import clock
from torchmpo.saving import is_same, packed, unpacked
from torchmpo.stepping.solver import Solver

TIMES, Z0 = [0, 0.2, 0.4], {0: "z"}
pytestmark = pytest.mark.filterwarnings("ignore::torchmpo.errors.AccuracyWarning")


def with_gradient(model, start, observables=None, **options):
    rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    model = copy.deepcopy(model).add_jump("z", rate)
    values = tm.differentiable_evolve(model, start, TIMES, observables or {"o": Z0}, **options)["o"]
    return np.append(values.detach(), torch.autograd.grad(values.nansum(), rate)[0])


def table(function, *arguments):
    """The calls below return numbers. The last of a table's is ⟨z⟩ at its end."""

    def call(model, start, **options):
        result = function(model, start, *arguments, **options)
        return np.append([result.time, result.verdict.error_estimate], result.table.get("mz", []))

    return call


def of_module(model, start, times, **options):
    return tm.evolve(model, tm.ansatz.Jastrow(model, start, order=2), times, **options)


def two_time(model, start, observables=None, **options):
    return tm.two_time(model, start, [0, 0.1], (observables or {"o": Z0})["o"], {}, times=[0.3], **options).ravel()


def g2(model, start, observables=None, **options):
    return tm.g2(model, start, [0, 0.1], {0: "-" if observables is None else "x"}, times=[0.3], **options).ravel()


def spectrum(model, start, observables=None, **options):
    return tm.spectrum(model, start, [0, 1], (observables or {"o": Z0})["o"], Z0, **options)


def gap(model, start, **options):
    return np.array([tm.liouvillian_gap(model, **options)])


class Entry(NamedTuple):
    call: Any
    lattice: Any
    options: dict
    noise: float = 1.0
    has_table: bool = True

    def model(self, field=0.8):
        model = tm.Lindbladian(self.lattice).add_field("x", field).add_coupling("z", "z", 0.4)
        if "period" in self.options:
            model.add_gate("y", angle=0.5, every=self.options["period"])
        return model.add_jump("-", self.noise) if self.noise else model

    def __call__(self, model=None, start="+z", **options):
        return self.call(model or self.model(), start, progress=False, **self.options | options)


EVOLVE, STEADY, KETS = table(tm.evolve, TIMES), table(tm.steady_state), table(tm.trajectories, TIMES)
OF_MODULE = table(of_module, TIMES)
SWEPT, FEW = {"method": "splitting", "accuracy": 1e-2}, {"trajectories": 6, "seed": 1}
ENTRIES = {
    "splitting": Entry(EVOLVE, tm.Chain(8), {"method": "splitting", "accuracy": 1e-3, "bond_dim": 8}),
    "contraction": Entry(EVOLVE, tm.Ring(6), {"method": "contraction", "bond_dim": 3}),
    "monte-carlo": Entry(EVOLVE, tm.Ring(4), {"method": "monte-carlo", "bond_dim": 2, "samples": 200, "seed": 0}),
    "infinite": Entry(EVOLVE, tm.InfiniteChain(), {"accuracy": 1e-2}),
    "ket": Entry(EVOLVE, tm.Chain(6), {"method": "ket"}, noise=0),
    "vector": Entry(EVOLVE, tm.Chain(4), {"method": "vector"}, noise=0),
    "dense": Entry(EVOLVE, tm.Chain(3), {"method": "dense"}),
    "cumulants": Entry(EVOLVE, tm.InfinitePlane(), {"method": "cumulants", "accuracy": 3e-3}),
    "module": Entry(OF_MODULE, tm.Ring(5), {"samples": 640, "seed": 0, "tolerance": 2e-5}),
    "steady cumulants": Entry(STEADY, tm.Torus(4, 4), {"order": 2}, noise=3),
    "steady state": Entry(STEADY, tm.Ring(30), {"method": "contraction", "bond_dim": 1}, noise=3),
    "limit cycle": Entry(STEADY, tm.Chain(2), {"bond_dim": 4, "period": 0.5, "save_every": 0.25}),
    "trajectories of vectors": Entry(KETS, tm.Chain(3), FEW | {"method": "vector", "accuracy": 1e-2}),
    "trajectories of kets": Entry(KETS, tm.Chain(3), FEW | {"method": "ket", "bond_dim": 2}),
    "two_time": Entry(two_time, tm.Chain(3), SWEPT, has_table=False),
    "g2": Entry(g2, tm.Chain(3), SWEPT, has_table=False),
    "spectrum": Entry(spectrum, tm.Chain(2), SWEPT, noise=3, has_table=False),
    "liouvillian_gap": Entry(gap, tm.Chain(2), SWEPT, has_table=False),
    "differentiable_evolve": Entry(with_gradient, tm.Chain(3), {"accuracy": 1e-2}, has_table=False),
}


@pytest.fixture(params=ENTRIES)
def entry(request):
    return ENTRIES[request.param]


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps of any solver, and calls `actions[n]` before the nth."""
    step = Solver.step

    class Steps:
        count, actions = 0, {}

    def counted(solver, *arguments):
        Steps.count += 1
        Steps.actions.pop(Steps.count, lambda: None)()
        return step(solver, *arguments)

    monkeypatch.setattr(Solver, "step", counted)
    monkeypatch.setattr("torchmpo.files.run_folder.RunFolder.has_board", False)
    return Steps


class Killed(BaseException):
    """Nothing in the package catches this, so it leaves a folder as SIGKILL would."""


def kill():
    raise Killed


@pytest.mark.parametrize("hard", [False, True], ids=["signal", "kill"])
def test_a_kill_and_a_resume_give_the_uninterrupted_result(entry, steps, hard, tmp_path, monkeypatch):
    whole, total = entry(), steps.count
    if hard and entry.has_table:
        monkeypatch.setattr("torchmpo.files.folder.CHECKPOINT_SECONDS", 0 if total < 100 else 0.05)
    share = 0.3 if entry.call is with_gradient else 0.7  # the rest is the backward pass
    steps.actions[total + math.ceil(share * total)] = kill if hard else lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(Killed if hard else KeyboardInterrupt):
        entry(out=tmp_path / "run")
    before = steps.count
    np.testing.assert_array_equal(entry(out=tmp_path / "run", resume=True), whole)
    assert hard or steps.count - before < total
    np.testing.assert_array_equal(entry(out=tmp_path / "run", resume=True), whole)


def test_a_changed_problem_is_refused(entry, steps, tmp_path):
    own = {"observables": {"o": Z0}} if entry.has_table else {}
    steps.actions[3] = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        entry(out=tmp_path / "run", **own)
    changes = {"hamiltonian": {"model": entry.model(0.7)}, "gate": {"model": entry.model().add_gate("x", times=0.1)}}
    if entry.call is gap:
        del changes["gate"]
    else:
        changes |= {"start": {"start": "+x"}, "(observable|operator)": {"observables": {"o": {0: "x"}}}}
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}
    for name, change in changes.items():
        with pytest.raises(tm.InputError, match=f"Cannot resume: .*{name}.* differs"):
            entry(out=tmp_path / "run", resume=True, **own | change)
    other = ENTRIES["dense" if entry.call not in (EVOLVE, STEADY, OF_MODULE) else "two_time"]
    with pytest.raises(tm.InputError, match="the folder holds a run of"):
        other(out=tmp_path / "run", resume=True)
    assert {path: path.read_bytes() for path in files} == files


@pytest.mark.parametrize("share", [0.0, 0.6])
def test_the_deadline_holds(entry, steps, share, monkeypatch):
    """The clock jumps past the limit. No further step may end, and the user is told once."""
    entry(time_limit=1e4)
    total, now, ended = steps.count, time.monotonic, []
    report = Solver._report
    monkeypatch.setattr(Solver, "_report", lambda *given: ended.append(clock.time_left() < 0) or report(*given))
    forward = total * (0.4 if entry.call is with_gradient else 1)
    steps.actions[total + 1 + int(share * forward)] = lambda: monkeypatch.setattr(
        time, "monotonic", lambda: now() + 1e5
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            entry(time_limit=1e4)
        except tm.EvolutionError as error:  # there was nothing to return
            warnings.warn(str(error), tm.AccuracyWarning, stacklevel=1)
    (told,) = (str(each.message) for each in caught if each.category is tm.AccuracyWarning)
    assert "time_limit" in told.split(". ")[0] and not any(ended)


@pytest.mark.parametrize("when", [0.0, 0.1, 0.2], ids=["at the start", "between rows", "on a row"])
def test_gates_act_once(entry, steps, when, tmp_path):
    """A turn about y among terms that keep ⟨z⟩. Twice, or never, would give another cosine."""
    model = tm.Lindbladian(entry.lattice).add_field("z", 0.7).add_gate("y", angle=1.0, times=when)
    model, true = model.add_jump("z", 1.0) if entry.noise else model, math.cos(1)
    if entry.call is spectrum:  # of a pulse: 2 ∫ t ⟨z⟩ dt
        entry = entry._replace(
            call=lambda model, start, **options: tm.spectrum(model, start, [0], Z0, {}, t_end=1, **options)
        )
        true = when**2 + true * (1 - when**2)
    if entry.call is g2:  # ⟨n n⟩/⟨n⟩², with the second n at the later time
        entry = entry._replace(
            call=lambda model, start, **options: tm.g2(model, start, [0.1], {0: "n"}, times=[0.3], **options)[0]
        )
        true = 2 / (1 + true)
    true = 2.0 if entry.call is gap else true  # that of the dephasing, which a gate in the past does not change
    for count in itertools.count(1):  # with resumes on the way
        steps.actions[steps.count + 4**count] = lambda: signal.raise_signal(signal.SIGINT)
        try:
            found = entry(model, out=tmp_path / "run", resume=True)
            break
        except KeyboardInterrupt:
            continue
    steps.actions.clear()
    assert found[-2 if entry.call is with_gradient else -1] == pytest.approx(true, abs=2e-3)


def test_a_reserved_name_is_refused(entry, tmp_path):
    if entry.call is with_gradient:  # its result has no other columns
        found = tm.differentiable_evolve(entry.model(), "+z", [0], {"t": Z0, "mz": {0: "x"}})
        assert [float(found[name]) for name in ("t", "mz")] == pytest.approx([1, 0])
        return
    call = {two_time: tm.two_time, g2: tm.g2, spectrum: tm.spectrum}.get(entry.call)
    for name in ["t", "mz", "purity", "error_estimate", *["mz_stderr"] * (entry.call is KETS)]:
        with pytest.raises(tm.InputError, match="standard column" if entry.has_table else "would ignore observables"):
            if call:
                call(entry.model(), "+z", [0], *[Z0] * (1 if call is tm.g2 else 2), observables={name: Z0})
            entry(observables={name: Z0}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_step_is_a_pure_function_of_what_is_saved(entry, monkeypatch):
    """Each of the first steps is taken twice: from a copy that has been through the walk, and from the point itself."""
    step, seen = Solver.step, itertools.count()

    def twice(solver, *arguments):
        if (count := next(seen)) > 3 and count % 7:
            return step(solver, *arguments)
        point, before = solver.point, copy.deepcopy(packed(solver.point))
        solver.point = unpacked(copy.deepcopy(before))
        report, after, solver.point = step(solver, *arguments), packed(solver.point), point
        assert step(solver, *arguments) == report and is_same(packed(solver.point), after)
        assert is_same(packed(point), before)
        return report

    monkeypatch.setattr(Solver, "step", twice)
    assert np.isfinite(entry()).all() and next(seen) > 0
