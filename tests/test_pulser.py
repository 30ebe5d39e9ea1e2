"""The Pulser backend against Pulser's own exact emulator."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pulser
import pytest
from oracles import chi_squared_p
from pulser import NoiseModel, Pulse, Register, Register3D, Sequence
from pulser import backend as stock
from pulser.backend.operator import OperatorRepr
from pulser.backend.state import StateRepr
from pulser.channels import Rydberg
from pulser.waveforms import BlackmanWaveform, ConstantWaveform, RampWaveform
from pulser_simulation import QutipBackendV2, QutipConfig, QutipOperator, QutipState

import torchmpo as tm
from torchmpo.pulser import MPOBackend, MPOConfig, MPOOperator, MPOState, to_model

pytestmark = pytest.mark.filterwarnings("ignore:.*not quite positive", "ignore:Skipping aggregation")
ATOMS = {"c": (7.5, 0.5), "a": (0, 0), "d": (14, 3), "b": (3, 6.5)}
SLOW_OPTICS = replace(
    pulser.MockDevice, channel_objects=(Rydberg.Global(None, None, mod_bandwidth=8),), channel_ids=None
)
MEANS = (stock.Occupation, stock.CorrelationMatrix)


def sequence(channel="rydberg_global", atoms=ATOMS, device=pulser.MockDevice):
    register = (Register3D if len(next(iter(atoms.values()))) == 3 else Register)(atoms)
    made = Sequence(register, device)
    made.declare_channel("main", channel)
    return made


def driven(made=None):
    made = made or sequence()
    made.add(Pulse(BlackmanWaveform(300, 2.5), RampWaveform(300, -9, 6), 0.4), "main")
    made.delay(40, "main")
    made.add(Pulse.ConstantPulse(160, 9, -3, 2.0), "main")
    return made


def with_local_pulses():
    made = sequence()
    made.declare_channel("local", "rydberg_local", initial_target="d")
    made.add(Pulse.ConstantPulse(120, 11, 4, 1.0), "local")
    made.target("a", "local")
    made.add(Pulse.ConstantDetuning(BlackmanWaveform(200, 3), 0, 0), "local")
    made.phase_shift(0.7, *ATOMS, basis="ground-rydberg")
    return driven(made)


def with_a_detuning_map():
    made = sequence()
    made.config_detuning_map(made.register.define_detuning_map({"a": 0.7, "b": 0.3, "c": 0, "d": 0}), "dmm_0")
    made.add_dmm_detuning(ConstantWaveform(400, -15), "dmm_0", protocol="no-delay")
    return driven(made)


def masked(channel):
    made = sequence(channel, {name: (1.6 * x, 1.6 * y) for name, (x, y) in ATOMS.items()})
    made.config_slm_mask(["a", "d"])
    return driven(made)


def in_both_bases():
    made = driven(sequence(atoms={"a": (0, 0), "b": (7, 0)}))
    made.declare_channel("raman", "raman_local", initial_target="b")
    made.add(Pulse.ConstantPulse(200, 8, 2, 0.3), "raman")
    return made


def both(made, observables=MEANS, times=(0.5, 1.0), one_state=None, **options):
    """Return our results and the emulator's, from the same draws of the noise."""
    own = {"one_state": one_state} if one_state else {}
    options |= {"observables": [each(**own) for each in observables], "default_evaluation_times": times}
    np.random.seed(3)
    true = QutipBackendV2(made, config=QutipConfig(solver="MasterEquation", **options))
    return MPOBackend(made, config=MPOConfig(seed=3, **options)).run(), true.run()


def difference(found, true):
    assert set(found.get_result_tags()) == set(true.get_result_tags()) and found.atom_order == true.atom_order
    return max(np.abs(np.subtract(getattr(found, tag), getattr(true, tag))).max() for tag in true.get_result_tags())


LEAK = np.outer([0, 0, 1], [1, 0, 0])
CASES = {
    "plane": lambda: both(driven()),
    "seven in a row": lambda: both(driven(sequence(atoms={f"q{k}": (8 * (3 * k % 7), 0) for k in range(7)}))),
    "space": lambda: both(driven(sequence(atoms={"a": (0, 0, 0), "b": (5, 0, 5), "c": (0, 7, 2)}))),
    "local": lambda: both(with_local_pulses()),
    "detuning map": lambda: both(with_a_detuning_map()),
    "mask": lambda: both(masked("rydberg_global")),
    "xy": lambda: both(driven(sequence("mw_global", {k: (2 * x, 2 * y) for k, (x, y) in ATOMS.items()}))),
    "xy mask": lambda: both(masked("mw_global"), noise_model=NoiseModel(dephasing_rate=0.3)),
    "two bases": lambda: both(in_both_bases(), one_state="h", noise_model=NoiseModel(hyperfine_dephasing_rate=1.0)),
    "modulation": lambda: both(driven(sequence(device=SLOW_OPTICS)), with_modulation=True),
    "relaxation": lambda: both(driven(), noise_model=NoiseModel(relaxation_rate=0.8)),
    "dephasing": lambda: both(driven(), noise_model=NoiseModel(dephasing_rate=0.8)),
    "depolarising": lambda: both(driven(), noise_model=NoiseModel(depolarizing_rate=0.8)),
    "custom": lambda: both(
        driven(), noise_model=NoiseModel(eff_noise_opers=[np.array([[0.3, 1j], [0, -1]])], eff_noise_rates=[0.7])
    ),
    "leakage": lambda: both(
        driven(sequence(atoms={"a": (0, 0), "b": (7, 0), "c": (14, 0)})),
        noise_model=NoiseModel(eff_noise_opers=[LEAK], eff_noise_rates=[2.0], with_leakage=True),
    ),
    "shot to shot": lambda: both(
        driven(),
        n_trajectories=3,
        noise_model=NoiseModel(
            temperature=900, amp_sigma=0.1, laser_waist=40, detuning_sigma=1.5, trap_waist=1, trap_depth=9000
        ),
    ),
    "bad atoms": lambda: both(driven(), n_trajectories=6, noise_model=NoiseModel(state_prep_error=0.15)),
}


@pytest.mark.parametrize("case", CASES)
def test_occupations_and_correlations(case):
    assert difference(*CASES[case]()) < 2e-3


def test_a_script_for_the_emulator_runs_with_another_name_alone():
    ket = {"eigenstates": ("r", "g"), "amplitudes": {"rggg": 0.6, "ggrg": 0.8j}}
    flip = {"eigenstates": ("r", "g"), "n_qudits": 4, "operations": [(2.0, [({"rg": 1, "gg": 1j}, {0, 3})])]}
    state, operator = QutipState.from_state_amplitudes(**ket), QutipOperator.from_operator_repr(**flip)
    observables = [
        stock.Fidelity(state, evaluation_times=[0, 0.3]),
        stock.Expectation(operator),
        stock.Expectation(operator @ operator + operator, tag_suffix="sum"),
        *(each(evaluation_times=[0.4, 0.8]) for each in (stock.Energy, stock.EnergyVariance, stock.EnergySecondMoment)),
        stock.StateResult(),
    ]
    config = QutipConfig(observables=observables, initial_state=state, noise_model=NoiseModel(relaxation_rate=0.5))
    found, true = (backend(driven(), config=config).run() for backend in (MPOBackend, QutipBackendV2))
    for each in observables[:-1]:
        assert found.get_result_times(each) == pytest.approx(true.get_result_times(each))
        assert getattr(found, each.tag) == pytest.approx(getattr(true, each.tag), rel=2e-3, abs=2e-3)
    np.testing.assert_allclose(tm.density_matrix(found.final_state.mpo), true.final_state.to_qobj().full(), atol=1e-3)
    assert found.final_state.overlap(true.final_state) == pytest.approx(tm.purity(found.final_state.mpo), abs=1e-3)

    applied, exact = MPOOperator.of(operator).apply_to(found.final_state), operator.apply_to(true.final_state)
    assert applied.overlap(state) == pytest.approx(state.overlap(exact), abs=5e-3)


def test_the_stock_configuration_with_its_own_couplings_and_levels_in_another_order():
    start = StateRepr.from_state_amplitudes(eigenstates=("g", "r"), amplitudes={"rg": 1})
    first = OperatorRepr.from_operator_repr(eigenstates=("g", "r"), n_qudits=2, operations=[(1, [({"rr": 1}, {0})])])
    made = sequence(atoms={"a": (0, 0), "b": (5, 0)})
    made.add(Pulse.ConstantPulse(400, 5, 0, 0), "main")
    config = stock.EmulationConfig(
        observables=[stock.Expectation(first)],
        default_evaluation_times="Full",
        initial_state=start,
        interaction_matrix=np.zeros((2, 2)),
    )
    found = MPOBackend(made, config=config).run().expectation
    np.testing.assert_allclose(found, np.cos(2.5e-3 * np.arange(401)) ** 2, atol=2e-3)


def test_bitstrings_with_false_readings():
    noise, shots = NoiseModel(dephasing_rate=0.4, p_false_pos=0.05, p_false_neg=0.15), 20000
    found, true = both(
        driven(), [stock.BitStrings, stock.StateResult], [1.0], noise_model=noise, default_num_shots=shots
    )
    chances = true.final_state.to_qobj().diag().real.reshape(2, 2, 2, 2)
    for _ in range(4):  # from the levels (r, g) to the bits (0, 1)
        chances = np.tensordot(chances, [[0.15, 0.85], [0.95, 0.05]], axes=(0, 0))
    counts = [found.final_bitstrings.get(f"{index:04b}", 0) for index in range(16)]
    assert sum(counts) == shots and chi_squared_p(counts, chances.ravel()) > 1e-3


def test_a_seed_fixes_the_draws_and_the_state_is_their_mixture():
    options = {"noise_model": NoiseModel(amp_sigma=0.3), "n_trajectories": 3, "bond_dim": 16, "seed": 1}
    config = MPOConfig(observables=[stock.BitStrings(), stock.StateResult(), stock.Occupation()], **options)
    first, second = (MPOBackend(driven(), config=config).run() for _ in range(2))
    assert first.final_bitstrings == second.final_bitstrings and Counter(first.final_bitstrings).total() == 3000
    mixed = sum(weight * tm.profile(mpo, "n") for weight, mpo in first.final_state.parts)
    assert isinstance(first.final_state, MPOState) and mixed == pytest.approx(first.occupation[-1])


def test_the_plain_model_serves_the_rest_of_torchmpo():
    noise = NoiseModel(relaxation_rate=0.8)
    result = tm.evolve(to_model(driven(), noise), "1", [0.5], progress=False)
    true = both(driven(), [stock.Occupation], noise_model=noise)[1].occupation[-1]
    np.testing.assert_allclose(tm.profile(result.state, "n"), true, atol=2e-3)
    with pytest.raises(tm.InputError, match="amplitude is no Lindblad term"):
        to_model(driven(), NoiseModel(amp_sigma=0.1))


def test_too_small_a_bond_warns():
    with pytest.warns(tm.AccuracyWarning, match="Raise bond_dim"):
        MPOBackend(
            driven(),
            config=MPOConfig(observables=[stock.Occupation()], bond_dim=1, noise_model=NoiseModel(dephasing_rate=0.01)),
        ).run()


def test_refusals():
    def ket(word, levels="rg"):
        return StateRepr.from_state_amplitudes(eigenstates=tuple(levels), amplitudes={word: 1})

    unbuilt = sequence()
    unbuilt.delay(unbuilt.declare_variable("wait", dtype=int), "main")
    for made, options, message in (
        (unbuilt, {}, "parametrized"),
        (sequence(), {}, "empty"),
        (driven(), {"dt": 5}, "does not support dt"),
        (driven(), {"initial_state": ket("rg")}, "has 2 atoms"),
        (driven(), {"observables": [stock.Fidelity(ket("uuuu", "ud"))]}, "fidelity does not fit"),
        (driven(), {"initial_state": ket("rggg"), "noise_model": NoiseModel(state_prep_error=0.1)}, "state_prep"),
        (driven(), {"interaction_matrix": np.zeros((3, 3))}, "interaction_matrix must be 4 x 4"),
        (in_both_bases(), {}, "occupation does not fit"),
        (masked("mw_global"), {"noise_model": NoiseModel(relaxation_rate=1)}, "relaxation"),
    ):
        with pytest.raises(tm.InputError, match=message):
            MPOBackend(made, config=stock.EmulationConfig(**{"observables": [stock.Occupation()]} | options))
