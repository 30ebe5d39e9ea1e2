"""Any module as the ansatz, and the public parts of t-VMC."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmpo as tm
from tests.harness.modules import Table
from torchmpo.estimators.sampling.batch import Batch
from torchmpo.estimators.sampling.dense_fit import dense_fit
from torchmpo.machine.groups import Group
from torchmpo.model.generators import Generators
from torchmpo.model.operators import hermitian_basis
from torchmpo.options import Sampling
from torchmpo.state.amplitudes import computational_frame
from torchmpo.state.module import ModuleState
from torchmpo.state.wrapped import Wrapped

pytestmark = pytest.mark.filterwarnings("ignore::torchmpo.errors.AccuracyWarning")
TIMES, COLUMNS = [0, 0.15, 0.3], ("mx", "my", "mz", "czz_1", "cyy_1", "szz_pi")


def ising(lattice):
    return tm.Lindbladian(lattice).add_field("x", 0.5).add_coupling("z", "z", 0.3).add_jump("-")


def evolve(model, start, times=TIMES, **options):
    return tm.evolve(model, start, times, progress=False, **options)


def apart(first, second):
    return max(np.abs(first[name] - second[name]).max() for name in COLUMNS)


def noisy_mpo(lattice, bond_dim=2):
    tensors = tm.PeriodicMPO.product_state(lattice, "-y", bond_dim=bond_dim).tensors.detach()
    noise = torch.randn(tensors.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return tm.PeriodicMPO(lattice, tensors + 0.05 * noise)


@pytest.mark.parametrize("basis", ["measurement", "computational"])
def test_a_table_is_exact_with_a_pulse_and_gates(basis):
    model = ising(tm.Chain(2)).add_field("z", tm.PiecewiseLinear([0, 0.3], [0, 2])).add_gate("y", angle=0.4, times=0.1)
    model.add_gate([0.9**0.5 * np.eye(2), 0.1**0.5 * np.diag([1, -1])], times=0.2)
    table = Table(2, basis=basis)
    assert tm.fit_start(table, model, "-y") < 1e-8
    before, found = copy.deepcopy(table), evolve(model, table)
    assert apart(found, evolve(model, "-y", accuracy=1e-6)) < 1e-4 and found.verdict.trusted
    assert table.values.equal(before.values) and not found.state.module.values.equal(table.values)


@pytest.mark.parametrize("kind", [tm.ansatz.Jastrow, tm.ansatz.JastrowMPO, tm.ansatz.Convolution])
def test_the_shipped_ansaetze_follow_by_sampling(kind):
    model = ising(tm.Ring(7))
    found = evolve(model, kind(model, "-y"), samples=400, seed=0, observables={"o": {0: "z", 1: "z", 2: "y"}})
    true = evolve(model, "-y", method="dense", observables={"o": {0: "z", 1: "z", 2: "y"}})
    assert apart(found, true) < 2e-2 and 0 < found["czz_1_stderr"][-1] <= found.verdict.standard_error < 1e-2
    assert abs(found["o"] - true["o"])[-1] < 5 * found["o_stderr"][-1] + 5e-3 and np.isnan(found["purity"]).all()


def test_observables_forget_the_state_that_the_chains_come_from():
    model = ising(tm.Ring(7))
    module = tm.ansatz.Jastrow(model, "mixed", order=2)
    module.terms[1].weights.data += 0.04
    state = ModuleState.of(module, model)
    stale, exact = replace(state, chains=torch.zeros(5000, 7, dtype=torch.uint8)), replace(state, samples=4**7)
    for axis in "xyz":
        assert tm.magnetization(stale, axis) == pytest.approx(tm.magnetization(exact, axis), abs=3e-2)


@pytest.mark.slow
def test_the_computational_basis_is_sampled():
    model, rho = ising(tm.Ring(7)), noisy_mpo(tm.Ring(7))
    found = evolve(model, torch.nn.Sequential(rho), [0, 0.1], samples=800, seed=0)
    assert apart(found, evolve(model, rho, [0, 0.1], method="dense")) < 4e-2


@pytest.mark.parametrize("kind", ["Jastrow", "JastrowMPO", "Convolution"])
@pytest.mark.parametrize(("shape", "wraps", "levels"), [([3, 2], [True, False], 2), ([2, 3], True, 3), ([8], False, 2)])
def test_the_offered_ratios_are_those_of_forward(kind, shape, wraps, levels):
    model = tm.Lindbladian(tm.Lattice(shape, wraps), levels)
    module = getattr(tm.ansatz, kind)(model, ["+x", "-z"]).double()
    for each in module.parameters():
        torch.nn.init.normal_(each, generator=torch.Generator().manual_seed(1))
    plain = torch.nn.Sequential(module)
    outcomes = torch.randint(levels**2, (5, model.lattice.sites), generator=torch.Generator().manual_seed(0))
    plain.basis = "measurement"
    for sites in ([[4], [1]], [[0, 1], [5, 2], [1, 3]]):
        found, true = (
            Wrapped(each, model.lattice, levels).log_ratios(outcomes, torch.tensor(sites)) for each in (module, plain)
        )
        assert torch.allclose(found, true, atol=1e-6)


def test_both_routes_have_the_same_metric_and_force():
    model, rho = tm.models.competing_xyz(tm.Ring(6)), noisy_mpo(tm.Ring(6))
    drawn = tm.draw_configurations(rho, model, 20, seed=0)
    drawn = torch.cat([drawn, drawn % 2 * 2 + drawn // 2])  # the fast route supposes that ρ is Hermitian
    options, weights = Sampling(basis="computational"), torch.full((40,), 1 / 40, dtype=torch.float64)
    generator = Generators(model, 1, torch.ones(4, dtype=torch.float64)).at(0.0)
    fast = dense_fit(Batch(drawn.T.byte(), weights, 40, None, None, options), rho.tensors.detach(), generator, Group())
    metric, force = tm.metric_and_force(rho, model, drawn)
    assert torch.allclose(metric, fast.metric, atol=1e-9) and torch.allclose(force, fast.force, atol=1e-9)


def test_the_space_of_the_samples_gives_the_same_step():
    model, steps = ising(tm.Ring(7)), []

    def solver(metric, force):
        return torch.linalg.solve(metric + 1e-3 * torch.eye(len(force)), force)

    for options in ({"shift": 1e-3}, {"solver": solver}):
        module = tm.ansatz.Jastrow(model, "-y").double()
        module.terms[0].weights.requires_grad_(False)
        frozen = module.terms[0].weights.clone()
        tm.TDVP(module, model, tm.MonteCarlo(30, seed=0), step=0.01, **options).step()
        steps.append(module.terms[1].weights.detach())
        assert module.terms[0].weights.equal(frozen)
    assert torch.allclose(*steps, atol=1e-8) and steps[0].abs().max() > 1e-4


def test_a_folder_resumes_to_the_last_bit_and_loads(tmp_path):
    model = ising(tm.Ring(7))
    module, options = tm.ansatz.Jastrow(model, "-y", order=2), {"samples": 200, "seed": 0}
    whole = evolve(model, module, **options)
    evolve(model, module, TIMES[:2], out=tmp_path, **options)
    resumed, loaded = evolve(model, module, out=tmp_path, resume=True, **options), tm.load(tmp_path)
    assert resumed["czz_1"].tolist() == whole["czz_1"].tolist() == loaded["czz_1"].tolist()
    with pytest.raises(tm.InputError, match=r"state\.use"):
        tm.magnetization(loaded.state, "z")
    assert tm.magnetization(loaded.state.use(module), "z") == pytest.approx(whole["mz"][-1], abs=2e-2)
    assert evolve(model, loaded, [0.35], **options).time == 0.35
    with pytest.raises(tm.InputError, match="the start differs"):
        evolve(model, tm.ansatz.Jastrow(model, "+x", order=2), out=tmp_path, resume=True, **options)


def test_the_optimizer_follows_edits_and_its_state_dict():
    model = ising(tm.Ring(7))
    first, second = (tm.ansatz.Jastrow(model, "-y", order=2) for _ in range(2))
    ahead, behind = (tm.TDVP(each, model, tm.MonteCarlo(200, seed=0)) for each in (first, second))
    ahead.step()
    behind.load_state_dict(ahead.state_dict()), second.load_state_dict(first.state_dict())
    assert ahead.step().time == behind.step().time and first.terms[1].weights.equal(second.terms[1].weights)
    tm.fit_start(first, model, "+z")
    assert tm.magnetization(ahead.rho, "z") == pytest.approx(1, abs=1e-3)


def test_a_subclass_is_evolved_whole_and_never_read_as_its_tensors():
    class Tilted(tm.PeriodicMPO):
        def forward(self, configurations):
            return super().forward(configurations) + self.tilt * (configurations == 0).sum(-1)

    model = ising(tm.Ring(4))
    own = Tilted(model.lattice, noisy_mpo(model.lattice).tensors)
    own.tilt = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    optimizer = tm.TDVP(own, model)
    start = tm.density_matrix(optimizer.rho)
    report = optimizer.step()
    with pytest.raises(tm.InputError, match="changes forward"):
        tm.magnetization(own, "z")
    change = np.abs(tm.density_matrix(optimizer.rho) - start).max()
    assert own.tilt != 0.5 and 0 < change < 3 * report.step_size and tm.magnetization(optimizer.rho, "z") > 0.1


@pytest.mark.parametrize(("options", "text"), [
    ({"accuracy": 1e-2}, "accuracy is not available"), ({"bond_dim": 4}, "bond_dim"), ({"weight": 0.3}, "weight"),
    ({"method": "splitting"}, "splitting"), ({"basis": "computational"}, "attribute basis"),
])  # fmt: skip
def test_what_only_an_mpo_has_is_refused(options, text):
    with pytest.raises(tm.InputError, match=text):
        evolve(ising(tm.Chain(2)), Table(2), **options)


@pytest.mark.parametrize(("function", "arguments"), [
    ("mean_field", [[0.1]]), ("trajectories", [[0.1]]), ("differentiable_evolve", [[0.1], {"z": {0: "z"}}]),
    ("two_time", [[0.1], {0: "z"}, {0: "z"}]), ("g2", [[0.1], {0: "-"}]),
])  # fmt: skip
def test_functions_that_need_an_mpo_refuse_a_module_by_their_name(function, arguments):
    model = ising(tm.Chain(2))
    for start in (Table(2), evolve(model, Table(2), [0])):
        with pytest.raises(tm.InputError, match=f"{function} is not available for a module"):
            getattr(tm, function)(model, start, *arguments)


def test_a_bare_module_is_no_state():
    with pytest.raises(tm.InputError, match=r"magnetization needs a state.*optimizer\.rho"):
        tm.magnetization(Table(2), "z")


def test_blind_starts_and_bad_modules_are_refused():
    model = ising(tm.Ring(7))
    down = torch.nn.Sequential(tm.PeriodicMPO.product_state(model.lattice, "-z", bond_dim=1))
    with pytest.raises(tm.InputError, match="no sample would see"):
        evolve(model, down, samples=100)
    empty = torch.nn.Sequential(tm.PeriodicMPO.product_state(model.lattice, "+x", bond_dim=2))
    with pytest.raises(tm.InputError, match="blind"):
        evolve(tm.Lindbladian(model.lattice).add_coupling("z", "z"), empty, samples=500)
    with pytest.raises(tm.InputError, match="forward must"):
        evolve(model, torch.nn.Linear(7, 1))


def test_the_advice_names_a_shift_that_is_too_large():
    table = Table(2)
    assert "Lower the shift" in evolve(ising(tm.Chain(2)), table, shift=0.1).verdict.warnings[0]


def test_an_observable_has_a_gradient():
    rho, operator = noisy_mpo(tm.Ring(5)), [(0.5, {0: "z", 2: "x"}), (1, {1: "y"})]
    value, change = tm.expectation(rho, operator, differentiable=True), 1e-6 * torch.ones_like(rho.tensors)
    moved = tm.expectation(tm.PeriodicMPO(rho.lattice, rho.tensors + change), operator)
    assert value.item() == pytest.approx(tm.expectation(rho, operator))
    assert (torch.autograd.grad(value, rho.tensors)[0] * change).sum() == pytest.approx(moved - value.item(), rel=1e-3)


@pytest.mark.parametrize("levels", [2, 3, 4])
def test_the_frame_of_forward_is_the_hermitian_basis(levels):
    frame = computational_frame(torch.zeros(1, levels**2, dtype=torch.float64))
    assert frame.numpy() == pytest.approx(hermitian_basis(levels).reshape(levels**2, -1).T)


@pytest.mark.slow
def test_compiled_modules():
    model, rho = ising(tm.Ring(4)), noisy_mpo(tm.Ring(4))
    compiled, batch = torch.compile(rho, fullgraph=True, backend="aot_eager"), torch.ones(2, 4, dtype=torch.long)
    assert torch.allclose(compiled(batch), rho(batch)) and tm.TDVP(compiled, model).method.name == "contraction"
    assert evolve(model, torch.compile(Table(4), backend="eager"), [0.05]).verdict.trusted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_lightning_has_the_tags_of_a_folder_and_loads_its_result(tmp_path):
    import pytorch_lightning as pl
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    from torchmpo.lightning import TDVPModule, trainer_options

    model = ising(tm.Ring(7))
    module, options = tm.ansatz.Jastrow(model, "-y", order=2), {"samples": 200, "seed": 0}
    trainer = pl.Trainer(default_root_dir=tmp_path, enable_progress_bar=False, **trainer_options())
    trainer.fit(TDVPModule(model, module, TIMES, **options))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    true = evolve(model, module, out=tmp_path / "run", **options)
    curves = [
        [(each.step, each.value) for each in EventAccumulator(str(place)).Reload().Scalars("observables/mz")]
        for place in (trainer.log_dir, tmp_path / "run/tensorboard")
    ]
    assert curves[0] == curves[1] and len(curves[0]) == 3
    for given in ({}, {"model": model, "start": module, "times": TIMES, **options}):
        assert TDVPModule.load_from_checkpoint(tmp_path / "last.ckpt", **given).result["mz"].tolist() == [*true["mz"]]
