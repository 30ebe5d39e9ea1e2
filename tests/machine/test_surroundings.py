"""The libraries and machines that torchmpo meets. GPUs, Slurm and control groups are stand-ins here."""

import copy
import errno
import fcntl
import os
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracles import command, evolve, generator

import torchmpo as tm
from torchmpo.files.lock import claimed
from torchmpo.machine import devices, jit, launchers, memory, processes


@pytest.fixture
def one_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def optimizer_of(lattice, **options):
    state = tm.PeriodicMPO.product_state(lattice, "-y", bond_dim=3)
    optimizer = tm.TDVP(state, tm.models.competing_ising(lattice), t_end=5, **options)
    optimizer.step()
    return optimizer


STEPPERS = pytest.mark.parametrize(("lattice", "options"), [
    (tm.Chain(6), {}), (tm.Ring(6), {}), (tm.Ring(6), {"estimator": "monte-carlo", "samples": 200, "seed": 0}),
], ids=["splitting", "contraction", "sampling"])  # fmt: skip


@STEPPERS
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))], ids=["copy", "pickle"]
)
def test_a_copied_optimizer_steps_as_the_original_does(lattice, options, clone):
    original = optimizer_of(lattice, **options)
    other = clone(original)
    assert original.step() == other.step() and original.mpo is not other.mpo
    assert original.mpo.tensors.equal(other.mpo.tensors) and other.param_groups[0]["params"][0] is other.mpo.tensors


@STEPPERS
def test_edits_to_the_parameter_group_hold_or_are_refused(lattice, options):
    optimizer = optimizer_of(lattice, **options)
    group = optimizer.param_groups[0]
    group["max_step"] = 1e-4
    assert optimizer.step().step_size == group["lr"] <= 1e-4
    group["step"] = 1e-3
    assert optimizer.step().step_size == pytest.approx(1e-3, rel=1e-3)
    for key, value, message in (("lr", 0.5, "lr only reports"), ("step", -1, "positive"), ("stp", 1, "Did you mean")):
        before = dict(group)
        group[key] = value
        with pytest.raises(tm.InputError, match=message):
            optimizer.step()
        group.clear(), group.update(before)


@pytest.mark.slow
def test_a_fork_after_a_run_on_threads_goes_on():
    script = """
import multiprocessing, torch, torchmpo as tm
def run(seed):
    options = dict(bond_dim=2, estimator="monte-carlo", samples=4000, seed=seed, progress=False, compiled=False)
    return tm.evolve(tm.models.competing_ising(tm.Ring(8)), "-y", [0.02], **options)["my"][0]
import torchmpo.machine.devices
torchmpo.machine.devices.SMALL_WORK = 0
torch.set_num_threads(2)
own = run(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.apply_async(run, [0]).get(60) - own) < 1e-9)
"""
    assert command("-c", script).stdout.strip() == "True"


def test_loops_compile_where_no_cache_can_be_written():
    space = {}
    exec(compile("def double(x): return 2 * x", "/nowhere/read-only.py", "exec"), space)
    assert jit.compiler()(space["double"])(2) == 4


@pytest.mark.slow
def test_a_notebook_shows_each_plot_once(tmp_path):
    script = """
from IPython.core.interactiveshell import InteractiveShell
import torchmpo as tm
shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui=None: None
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.display_pub.publish = lambda data, *more, **named: shown.append("image/png" in data)
shell.displayhook.write_format_data = lambda data, *more: shown.append("image/png" in data)
shell.enable_matplotlib("inline")
shell.user_ns["result"] = tm.evolve(tm.Lindbladian(tm.Ring(3)), "+x", [0, 1], bond_dim=1, progress=False)
for cell in ("result.plot('ring.png')", "result.plot()", "result.plot(); 0"):
    shown.clear(), shell.run_cell(cell)
    print("shown", sum(shown))
"""
    done = command("-c", script, cwd=tmp_path, env=os.environ | {"IPYTHONDIR": str(tmp_path)})
    assert done.stdout.count("shown 1") == 3, done.stdout + done.stderr


@pytest.mark.parametrize("size", ["4", "many"])
def test_a_stray_world_size(size, monkeypatch, caplog):
    monkeypatch.setenv("WORLD_SIZE", size)
    assert tm.launch().size == 1 and "running alone" in caplog.text
    monkeypatch.setenv("RANK", "0")
    if size == "4":
        with pytest.raises(tm.InputError, match="not MASTER_ADDR or MASTER_PORT"):
            tm.launch()


@STEPPERS
def test_another_default_device(lattice, options, tmp_path):
    def run(name):
        return evolve(tm.models.competing_ising(lattice), "-y", [0.1], bond_dim=3, out=tmp_path / name, **options)

    true = run("plain")
    with torch.device("meta"):
        found = [run("meta"), tm.load(tmp_path / "plain")]
        assert all(tm.magnetization(each.state, "y") == pytest.approx(true["my"][0]) for each in found)


def test_responses_and_shots_under_another_default_device():
    rate = torch.tensor(2.0, requires_grad=True)
    with torch.device("meta"):
        model, ket = tm.Lindbladian(tm.Chain(2)).add_jump("-", rate), np.eye(4)[0]
        assert tm.two_time(model, ket, [1], {0: "+"}, {0: "-"}, progress=False) == pytest.approx(np.exp(-1))
        tm.differentiable_evolve(model, "+z", [1], {"n": {0: "n"}})["n"].sum().backward()
        assert not tm.sample(evolve(model, ket, [0]).state, 5).any()
    assert rate.grad == pytest.approx(-np.exp(-2), rel=1e-2)


def test_slurms_variables_are_read(monkeypatch):
    variables = {"STEP_NUM_TASKS": 20, "PROCID": 17, "LOCALID": 1, "NODEID": 2, "STEP_TASKS_PER_NODE": "8(x2),4"}
    for name, value in (variables | {"STEP_NODELIST": "rack2-n[03-04,9],m1"}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (launchers.launcher(), launchers.placement()) == ("srun", (1, 4))
    assert launchers.slurm_address().startswith("tcp://rack2-n03:")
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS")  # as in the batch script itself
    assert launchers.launcher() is None


@pytest.mark.parametrize(("neighbours", "backend"), [(1, "cpu:gloo,cuda:nccl"), (2, "gloo")])
def test_ranks_that_share_a_gpu_do_without_nccl(neighbours, backend, one_gpu, monkeypatch):
    asked = []
    monkeypatch.setenv("LOCAL_RANK", "0"), monkeypatch.setenv("LOCAL_WORLD_SIZE", str(neighbours))
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: None)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda name, **options: asked.append(name))
    monkeypatch.setattr(processes, "TorchGroup", lambda: None)
    processes._connect_torch("torchrun")
    assert asked == [backend]


def test_the_hosts_threads_take_no_memory_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    tensors, terms = torch.empty(1, 4, 4, 4, device="meta"), generator(tm.models.competing_ising(tm.Ring(50)), 1)
    assert tm.MonteCarlo().memory(tensors, terms) < 5e8


def test_small_work_stays_on_the_cpu(one_gpu):
    kinds = [devices.choose_device("auto", *work).type for work in ((10, False), (10, True), (128, False))]
    assert kinds == ["cpu", "cuda", "cuda"]


@pytest.mark.parametrize(("line", "mount", "names"), [
    ("0::/slurm/job/task", "", ("memory.max", "memory.current", "inactive_file")),
    ("4:memory:/slurm/job/task", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
])  # fmt: skip
def test_the_limit_of_a_control_group(line, mount, names, tmp_path, monkeypatch):
    job = tmp_path / "sys/fs/cgroup" / mount / "slurm/job"
    (job / "task").mkdir(parents=True), (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"1:cpu:/\n{line}\n")
    for name, text in zip((*names[:2], "memory.stat", f"task/{names[0]}"), (9e6, 5e6, None, "max"), strict=True):
        (job / name).write_text(f"anon 1\n{names[2]} 2000000\n" if text is None else str(text).removesuffix(".0"))
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert memory.host_memory() == 6e6
    with pytest.raises(tm.InputError, match="GB is free"):
        evolve(tm.models.competing_ising(tm.Chain(20)), "-y", [1], bond_dim=64)


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks(number, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with (
        claimed(tmp_path, new=True),
        pytest.raises(tm.InputError, match=r"delete .*\.lock"),
        claimed(tmp_path, new=True),
    ):
        pass
    assert evolve(tm.Lindbladian(tm.Ring(3)), "+z", [1], bond_dim=1, out=tmp_path)["mz"] == pytest.approx(1)


@pytest.mark.parametrize(("others", "threads"), [([range(16)] * 3, 4), ([range(16, 32)], 16)], ids=["unbound", "bound"])
def test_ranks_share_the_cores_that_they_have_in_common(others, threads, monkeypatch):
    chosen = []
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)))
    monkeypatch.setattr("loky.cpu_count", lambda: 16)
    monkeypatch.setattr(processes, "_rivals", [])
    (
        monkeypatch.setattr(torch, "get_num_threads", lambda: 128),
        monkeypatch.setattr(torch, "set_num_threads", chosen.append),
    )
    group = SimpleNamespace(gather=lambda own: [own, ("far", own[1]), *((own[0], set(each)) for each in others)])
    processes._share_cores(group)
    assert np.array_equal(chosen, [threads])
