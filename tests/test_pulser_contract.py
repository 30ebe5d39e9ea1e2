"""What Pulser's interface promises, where its own emulator is no oracle, and the choice of a method."""

import numpy as np
import pulser
import pytest
from pulser.backend import BitStrings, EnergyVariance, Expectation, Fidelity, Occupation

import torchmpo as tm
from torchmpo.pulser import MPOBackend, MPOConfig, MPOOperator, MPOState


def driven(atoms=1, channel="rydberg_global", spacing=8):
    sequence = pulser.Sequence(pulser.Register.rectangle(1, atoms, spacing, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("main", channel)
    sequence.add(pulser.Pulse.ConstantPulse(500, 3, 0, 0), "main")
    return sequence


def backend(sequence, *observables, **options):
    return MPOBackend(sequence, config=MPOConfig(observables=observables or [Occupation()], **options))


@pytest.mark.parametrize(
    ("phase", "protocol", "true"),
    [(np.pi / 2, "no-delay", np.sin(0.75 * 2**0.5) ** 2), (np.pi, "no-delay", 0), (np.pi, "min-delay", 0)],
)
def test_channels_add_as_complex_amplitudes(phase, protocol, true):
    sequence = driven()
    sequence.declare_channel("second", "rydberg_global")
    sequence.declare_channel("idle", "raman_local", initial_target="q0")
    sequence.add(pulser.Pulse.ConstantPulse(500, 3, 0, phase), "second", protocol=protocol)
    assert backend(sequence).run().occupation[-1][0] == pytest.approx(true, abs=2e-3)


def test_each_run_without_a_seed_has_new_draws():
    noisy = backend(driven(), noise_model=pulser.NoiseModel(amp_sigma=0.2), n_trajectories=2)
    assert noisy.run().occupation != noisy.run().occupation


def test_a_complex_mean_survives_a_first_draw_that_is_real():
    lowering = MPOOperator.from_operator_repr(eigenstates=("r", "g"), n_qudits=1, operations=[(1, [({"gr": 1}, [0])])])
    noise = pulser.NoiseModel(state_prep_error=0.7)
    found = (
        backend(driven(), Expectation(lowering), noise_model=noise, n_trajectories=200, seed=0).run().expectation[-1]
    )
    assert abs(found.imag) == pytest.approx(0.3 * np.sin(1.5) / 2, abs=0.05)


def test_each_observable_keeps_its_own_time():
    twins = np.linspace(0, 1, 11)
    results = backend(driven(), Occupation(evaluation_times=[0.3]), EnergyVariance(evaluation_times=twins)).run()
    assert (
        results.get_result_times("occupation") == [0.3]
        and results.get_result_times("energy_variance") == twins.tolist()
    )
    assert results.energy_variance[3] == pytest.approx(2.25, abs=1e-3)


def test_a_target_is_not_normalised():
    target = MPOState.from_state_amplitudes(eigenstates=("r", "g"), amplitudes={"r": 2.0})
    assert backend(driven(), Fidelity(target)).run().fidelity[-1] == pytest.approx(4 * np.sin(0.75) ** 2, abs=5e-3)


def test_one_matrix_in_the_xy_basis_keeps_the_c6_part():
    sequence = driven(2, "mw_global", 10)
    default = backend(sequence)
    own = default._draws._data.noise_trajectories[0].trajectory.interaction_matrix.as_array()
    assert own[1].any()
    assert np.allclose(backend(sequence, interaction_matrix=own[0]).run().occupation, default.run().occupation)


def test_the_method_follows_the_noise_and_what_is_asked_for():
    weak, sequence = pulser.NoiseModel(dephasing_rate=0.02), driven(8, spacing=11)
    closed, exact = backend(sequence), backend(sequence, noise_model=weak)
    shots = backend(sequence, BitStrings(num_shots=600), noise_model=weak, seed=0)
    closed.run()
    true, counts = np.mean(exact.run().occupation), shots.run().final_bitstrings
    assert [closed.runs[0].settings["method"], "trajectories" in exact.runs[0].settings] == ["vector", False]
    assert shots.runs[0].settings["trajectories"] > 8
    assert sum(word.count("1") * count for word, count in counts.items()) / 4800 == pytest.approx(true, abs=0.03)


def test_pulsers_noise_maps_to_that_of_an_array():
    noise = tm.AtomNoise.of(
        pulser.NoiseModel(relaxation_rate=0.1, dephasing_rate=0.2, temperature=50, p_false_pos=0.01)
    )
    assert (noise.decay, noise.dephasing, noise.false_positive) == (0.1, 0.4, 0.01) and noise.doppler == pytest.approx(
        0.6, abs=0.02
    )
