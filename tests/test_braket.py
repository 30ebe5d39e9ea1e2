import json

import numpy as np
import pytest
import scipy.stats
from braket import ahs
from braket.devices import LocalSimulator

import torchmpo as tm
from tests.harness.dynamics import surprise
from tests.harness.machines import braket_program, counts_of
from torchmpo.braket import fit_noise, to_model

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


def test_weak_jumps_on_eight_atoms_go_by_trajectories():
    program, oracle, duration = braket_program(np.random.default_rng(41), 8, (0.1, 0.2))
    result = OURS.run(program, shots=500, seed=0, noise={"decay": 0.1, "dephasing": 0.2}).result()
    assert "an ensemble of kets" in result.task_metadata.methods
    assert surprise(counts_of(result), oracle.evolve(oracle.product(["-z"]), [duration])[0].diagonal().real) < 1.5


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


@pytest.mark.parametrize(("call", "words"), [
    (lambda: to_model("{"), "JSON"), (lambda: to_model({"setup": {}}), "well-formed"),
    (lambda: to_model(3), "Expected"),
    (lambda: to_model({"braketSchemaHeader": {"name": "braket.ir.openqasm.program"}}), "openqasm"),
    (lambda: to_model(rabi([(0, 0)]), {"doppler": 1}), "Lindblad"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, steps=10), "steps"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, blockade_radius=1e-6), "blockade_radius"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=5, noise={"decy": 1}), "decay"),
    (lambda: OURS.run(rabi([(0, 0)]), shots=0), "shots"),
    (lambda: OURS.run(rabi([(0, 0), (0, 0)]), shots=5), "same place"),
    (lambda: fit_noise([rabi([(0, 0)])], [([[1, 1]], [[1, 1]])]), "pre_sequence"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words):
        call()
