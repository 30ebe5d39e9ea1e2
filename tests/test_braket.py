import json
from types import SimpleNamespace as Thing

import numpy as np
import pulser
import pytest
import scipy.linalg
import scipy.stats
from braket import ahs
from braket.devices import LocalSimulator

import torchmpo as tm
from tests.harness.dynamics import surprise
from tests.harness.machines import braket_program, counts_of
from torchmpo.braket import fit_noise, to_model
from torchmpo.braket.simulator import Simulator

OURS = LocalSimulator("torchmpo")


def rabi(points, duration=0.4e-6, drive=8e6):
    atoms = ahs.AtomArrangement()
    for point in points:
        atoms.add([1e-6 * each for each in point])
    return ahs.AnalogHamiltonianSimulation(
        atoms, ahs.DrivingField.from_lists([0, duration], [drive] * 2, [0] * 2, [0] * 2)
    )


def excited(result):
    return np.array([each.pre_sequence - each.post_sequence for each in result.measurements])


@pytest.mark.parametrize("atoms", [1, 3, 5, pytest.param(8, marks=pytest.mark.slow)])
def test_random_programs_agree_with_brakets_simulator(atoms):
    program = braket_program(np.random.default_rng(atoms), atoms)[0]
    np.random.seed(0)
    theirs = LocalSimulator("braket_ahs").run(program, shots=3000, steps=400).result()
    ours = OURS.run(program, shots=3000, seed=0).result()
    counts = np.array([counts_of(ours), counts_of(theirs)])
    is_rare = counts.sum(0) < 20
    assert (
        scipy.stats.chi2_contingency(np.column_stack([counts[:, ~is_rare], counts[:, is_rare].sum(1) + 1])).pvalue
        > 1e-3
    )
    assert ours.task_metadata.verdict.trusted and ours.get_avg_density().shape == (atoms + 1,)


@pytest.mark.slow
def test_weak_jumps_on_eight_atoms_go_by_trajectories():
    program, oracle, duration = braket_program(np.random.default_rng(41), 8, (0.1, 0.2))
    result = OURS.run(program, shots=500, seed=0, noise={"decay": 0.1, "dephasing": 0.2}).result()
    assert "an ensemble of kets" in result.task_metadata.methods
    assert surprise(counts_of(result), oracle.evolve(oracle.product(["-z"]), [duration])[0].diagonal().real) < 1.5


@pytest.mark.slow
def test_copies_are_solved_once_and_share_the_lasers_noise():
    program = rabi([(0, 0), (80, 0)], 1e-6, 20e6)
    result = OURS.run(program, shots=400, seed=0, noise={"amplitude": 0.3, "missing": 0.1}).result()
    loaded = np.array([each.pre_sequence for each in result.measurements])
    assert len(result.task_metadata.methods) == 1 and loaded.mean() == pytest.approx(0.9, abs=0.04)
    assert np.corrcoef(excited(result)[loaded.all(1)].T)[0, 1] == pytest.approx(
        0.5, abs=0.17
    )  # of sin² of a random angle


def test_a_batch_has_its_own_draws_and_a_seed_repeats_them():
    first, again = (OURS.run_batch([rabi([(0, 0)], 0.2e-6)] * 2, shots=50, seed=1).results() for _ in range(2))
    assert (excited(first[0]) == excited(again[0])).all() and (excited(first[0]) != excited(first[1])).any()


def test_every_form_of_a_program_gives_the_model():
    def field(value):
        return {"global": {"times": [0, 0.4e-6], "values": [value] * 2}}

    fields = {"rabi_frequency_amplitude": field(8e6), "rabi_frequency_phase": field(0), "detuning": field(0)}
    task, program = (
        {"lattice": {"sites": [[0, 0]], "filling": [1]}, "effective_hamiltonian": {"rydberg": fields}},
        rabi([(0, 0)]),
    )
    for form in (program, program.to_ir(), program.to_ir().json(), {"task_ir": task}, json.dumps(task)):
        model, start, duration = to_model(form)
        assert tm.evolve(model, start, [duration], progress=False)["mz"][0] == pytest.approx(-np.cos(3.2), abs=1e-4)


def test_the_fit_recovers_its_parameters():
    true = tm.AtomNoise(dephasing=0.8, false_positive=0.03, false_negative=0.08, missing=0.0)
    programs = [rabi([(0, 0), (7, 0)], duration * 1e-6) for duration in (0.05, 0.3, 0.55, 0.9, 1.4)]
    results = OURS.run_batch(programs, shots=3000, seed=0, noise=true).results()
    fit = fit_noise(programs, results, progress=False)
    assert all(
        abs(getattr(fit.noise, name) - getattr(true, name)) < 3 * error < 0.3 for name, error in fit.errors.items()
    )
    assert fit.p_value > 1e-3 and not fit.inseparable
    assert fit_noise(programs[1:2], results[1:2], ["decay", "dephasing", "false_negative"], progress=False).inseparable


def ramsey(turn=np.pi / 2):
    """Two quarter turns, between which a detuning turns the atom by a quarter as well. The pulses are brief."""
    times = 1e-6 * np.array([0, 0.001, 0.002, 1.002, 1.003, 1.004])
    amplitude, phase = 5e8 * np.pi * np.array([0, 1, 0, 0, 1, 0]), [0, 0, 0, turn, turn, turn]
    field = ahs.DrivingField.from_lists(times, amplitude, [5e5 * np.pi] * 6, phase)
    return ahs.AnalogHamiltonianSimulation(ahs.AtomArrangement().add((0, 0)), field)


def test_the_two_conventions_give_opposite_fringes_and_the_choice_is_announced(recwarn):
    found = {name: excited(OURS.run(ramsey(), 200, seed=0, convention=name).result()) for name in ("braket", "aquila")}
    OURS.run(ramsey(np.pi), 1)
    assert not [each for each in recwarn if "convention" in str(each.message)]
    theirs = excited(LocalSimulator("braket_ahs").run(ramsey(), shots=50, steps=4000).result()).mean()
    assert found["braket"].mean() == pytest.approx(theirs, abs=0.03) and abs(theirs - 0.5) > 0.45
    assert found["aquila"].mean() == pytest.approx(1 - theirs, abs=0.03)
    with pytest.warns(UserWarning, match="convention = 'braket'"):
        OURS.run(ramsey(), 1)


@pytest.mark.filterwarnings("ignore:This program depends")
@pytest.mark.parametrize("convention", ["braket", "aquila"])
def test_a_fit_takes_the_convention_of_its_shots(convention):
    result = Simulator().run(
        ramsey(), 2000, seed=0, noise={"false_positive": 0.1, "false_negative": 0.1}, convention=convention
    )
    bare = np.swapaxes(
        [[each.shotResult.preSequence, each.shotResult.postSequence] for each in result.measurements], 0, 1
    )
    name = "false_negative" if bare[1].mean() < 0.5 else "false_positive"
    for shots in [result, *[bare] * (convention == "aquila")]:  # shots without a source count as the machine's
        assert getattr(fit_noise([ramsey()], [shots], [name], progress=False).noise, name) == pytest.approx(
            0.1, abs=0.02
        )


def test_slips_of_units_and_a_blockade_that_is_none_are_announced(recwarn):
    OURS.run(rabi([(0, 0), (4, 0)]), 1, blockade_radius=5e-6)
    assert not [each for each in recwarn if "blockade" in str(each.message)]
    for words, program, radius in [
        ("metres", rabi([(0, 0), (6e6, 0)]), 0), ("seconds", rabi([(0, 0)], 0.4, 8), 0),
        ("rad/s", rabi([(0, 0)], drive=8), 0), ("blockade_radius", rabi([(0, 0), (9, 0)]), 1e-5),
    ]:  # fmt: skip
        with pytest.warns(UserWarning, match=words):
            OURS.run(program, 1, blockade_radius=radius)


def test_a_program_without_a_field_shows_the_readout_alone():
    idle = ahs.AnalogHamiltonianSimulation(ahs.AtomArrangement().add((0, 0)).add((0, 5e-6)), ahs.Hamiltonian())
    for noise in ({}, {"decay": 1}, {"missing": 0.1}):
        assert not excited(OURS.run(idle, 20, noise=noise).result()).any()
    result = OURS.run(idle, 2000, seed=0, noise={"false_positive": 0.1}).result()
    assert fit_noise([idle], [result], ["false_positive"], progress=False).noise.false_positive == pytest.approx(
        0.1, abs=0.015
    )


def test_a_task_of_bloqades_emulator_with_a_gliding_phase_a_jump_and_a_local_drive():
    def term(waveform, atoms, phase=None):
        amplitude, phase = (each and Thing(emit=lambda each=each: each) for each in (waveform, phase))
        return Thing(amplitude=amplitude, phase=phase, operator_data=Thing(target_atoms=atoms))

    drive, phase, detuning = (lambda t: 9 * np.sin(3 * t)), (lambda t: 2 * t**2), (lambda t: 4.0 * (t > 0.37))
    fields = Thing(rabi=[term(drive, {0: 1, 1: 0.5}, phase)], detuning=[term(detuning, {1: 1})])
    register = Thing(geometry=Thing(sites=[(0, 0), (3, 3), (10, 0)], filling=[1, 0, 1]), blockade_radius=0)
    task = Thing(emulator_ir=Thing(register=register, duration=1.0, pulses={"rydberg": fields}))
    model, start, duration = to_model(task, convention="aquila")
    down, n, one, ket = np.array([[0, 0], [1, 0]]), np.diag([1, 0]), np.eye(2), np.eye(4)[3]
    for t in (np.arange(1000) + 0.5) / 1000:
        lowering = drive(t) / 2 * np.exp(1j * phase(t)) * (np.kron(down, one) + 0.5 * np.kron(one, down))
        hamiltonian = lowering + lowering.conj().T - detuning(t) * np.kron(one, n) + 5.42 * np.kron(n, n)
        ket = scipy.linalg.expm(-1e-3j * hamiltonian) @ ket
    assert tm.fidelity(tm.evolve(model, start, [duration], progress=False).state, ket) == pytest.approx(1, abs=1e-5)


def test_pulsers_register_noise_keeps_its_height():
    noise = tm.AtomNoise.of(pulser.NoiseModel(temperature=50, trap_waist=1.0, trap_depth=150, disable_doppler=True))
    assert noise.height > 4 * noise.position > 0
    model, random = tm.Lindbladian(tm.Chain(2)).add_coupling("n", "n", alpha=2), np.random.default_rng(0)
    squares = [1 / tm.AtomNoise(height=0.5).draw(model, random).terms[0].weights[0] for _ in range(500)]
    assert np.mean(squares) == pytest.approx(1 + 2 * 0.5**2, abs=0.1)


@pytest.mark.parametrize(("call", "words"), [
    (lambda: to_model("{"), "JSON"), (lambda: to_model({"setup": {}}), "well-formed"),
    (lambda: to_model(3), "Expected"),
    (lambda: to_model({"braketSchemaHeader": {"name": "braket.ir.openqasm.program"}}), "openqasm"),
    (lambda: to_model(rabi([(0, 0)]), {"doppler": 1}), "Lindblad"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, steps=10), "steps"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, blockade_radius=-1e-6), "blockade_radius"),
    (lambda: to_model(rabi([(0, 0)]), convention="aquilla"), "aquila"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, noise={"decy": 1}), "decay"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=0), "shots"),
    (lambda: OURS.run(rabi([(0, 0), (0, 0)]), shots=5), "same place"),
    (lambda: fit_noise([rabi([(0, 0)])], [([[1, 1]], [[1, 1]])]), "pre_sequence"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words):
        call()
