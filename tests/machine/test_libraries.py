"""Where the package must agree with the libraries that it uses."""

import errno
import fcntl
import pickle

import numpy as np
import pytest
import qutip
import torch
from oracles import evolve

import torchmpo as tm
from torchmpo.machine import devices, jit, launchers
from torchmpo.splitting.compiled import blas

IN_PYTORCH = {"integrator": "splitting", "compiled": False}


def test_the_cache_of_a_kernel_depends_on_its_neighbours(tmp_path):
    digests = set()
    for version in "12":
        (folder := tmp_path / version).mkdir()
        (folder / "kernel.py").write_text("same")
        (folder / "helper.py").write_text(version)
        digests.add(jit.source_digest(folder))
    assert len(digests) == 2


def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt():
    with pytest.raises(KeyboardInterrupt), devices.plain_arithmetic():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


def test_the_integers_of_the_blas_are_read_from_its_signature():
    assert [blas.integer_type(f"void (char *, char *, {kind} *, ").bitwidth for kind in ("int", "int64_t")] == [32, 64]


def test_autocast_and_tf32_do_not_reach_a_sweep(request):
    model = tm.models.competing_ising(tm.Chain(8))
    plain = evolve(model, "-y", [0.5], bond_dim=20, **IN_PYTORCH)
    matmul = torch.backends.mkldnn.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "bf16"
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", before))
    with torch.autocast("cpu"):
        assert evolve(model, "-y", [0.5], bond_dim=20, **IN_PYTORCH).profiles == pytest.approx(plain.profiles, abs=1e-6)
    assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"


def test_six_spins_stay_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.choose_device("auto", devices.typical_bond(64, 6, 4)).type == "cpu"


def test_a_gpu_for_each_task_is_not_shared(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4")
    assert launchers.ranks_per_gpu(1) == 4
    monkeypatch.setenv("SLURM_GPUS_PER_TASK", "1")
    assert launchers.ranks_per_gpu(1) == 1


def test_numpy_names_and_a_file_system_without_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    model, named = tm.Lindbladian(tm.Chain(2)).add_jump("-"), {name: {0: "z"} for name in np.array(["a"])}
    evolve(model, "+z", [0.1], bond_dim=2, observables=named, out=tmp_path / "run")
    monkeypatch.setattr(fcntl, "flock", unsupported)
    evolve(model, "+z", [0.1, 1], bond_dim=2, observables=named, out=tmp_path / "run", resume=True)
    assert tm.load(tmp_path / "run")["a"][-1] == pytest.approx(2 / np.e - 1, abs=1e-5)


def test_an_exported_pulse_is_seen_by_qutip_and_can_be_pickled():
    model = tm.Lindbladian(tm.Chain(1)).add_field("x", tm.PiecewiseConstant([0, 5, 5.1], [0, np.pi / 0.2, 0]))
    hamiltonian, jumps = pickle.loads(pickle.dumps(tm.to_qutip(model)))
    found = qutip.mesolve(hamiltonian, qutip.fock_dm(2, 0), [0, 10], jumps, e_ops=[qutip.sigmaz()])
    assert found.expect[0][-1] == pytest.approx(-1, abs=1e-3)
