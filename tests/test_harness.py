"""The quick form of the differential harness, and that it notices a fault."""

import pytest
import qutip
from oracles import solve

import tests.harness.tally  # noqa: F401
import torchmpo as tm
from tests.harness import rare
from tests.harness.judge import CHECKS, judged

SEEDS = range(900, 902)
ONE_SEED = {  # for checks whose other cases take up to a minute
    "slow, driven ends": 904,
    "slow, the gap of a bistable model": 903,
    "slow, Prosen's chain": 900,
    "counting_statistics, reaction and diffusion": 900,
    "long products, steady state and correlations": 900,
} | {name: 900 for name in CHECKS if "8 sites" in name or name.startswith("spectrum, ")}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_no_case_is_wrong_in_silence(name):
    rows = [judged(name, seed) for seed in ([ONE_SEED[name]] if name in ONE_SEED else SEEDS)]
    while all(row["outcome"] == "warned" for row in rows) and len(rows) < 6:  # many cases are too hard on purpose
        rows.append(judged(name, SEEDS[0] + len(rows)))
    assert [row for row in rows if row["outcome"] in ("wrong", "crashed")] == []
    assert any(row["outcome"] in ("right", "near") for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [
    ("evolve, closed", 5006), ("liouvillian_gap, large route", 6040), ("steady_state, limit cycle", 6040),
    ("steady_state, limit cycle", 7019), ("spectrum", 6131), ("differentiable_evolve", 7042),
    ("spectrum, limit cycle", 8074), ("infinite, observables", 8013),
    ("liouvillian_gap, large route", 8006), ("liouvillian_gap, large route", 8047),
    ("liouvillian_gap, large route", 40034), ("large, commuting gates", 2),
    ("large, rate equations", 101040), ("large, rate equations", 101045),
    ("evolve, rows within a step", 140003), ("evolve, rows within a step", 140021),
    ("evolve, rows within a step", 180036), ("differentiable_evolve", 210010),
    ("large, cats and mixtures", 170105), ("large, fermions with loss", 190010),
])  # fmt: skip
def test_cases_that_are_easy_to_get_wrong(name, seed):
    assert judged(name, seed)["outcome"] == "right"


def test_the_gap_in_a_cluster_of_nearly_parallel_modes():
    assert judged("liouvillian_gap, large route", 20022)["outcome"] in ("right", "near", "warned")


def test_it_finds_a_hermitian_unitary_that_is_read_as_an_observable(monkeypatch):
    sample = tm.sample

    def released(state, shots, basis, seed, basis_is):
        is_hermitian = basis_is and abs(basis - basis.conj().T).max() < 1e-12
        return sample(state, shots, basis, seed, basis_is="observable" if is_hermitian else basis_is)

    assert {judged("sample", seed)["outcome"] for seed in range(10)} <= {"right", "near"}
    monkeypatch.setattr(tm, "sample", released)
    assert "wrong" in {judged("sample", seed)["outcome"] for seed in range(10)}


@pytest.mark.slow
def test_it_finds_a_weight_that_does_not_follow_the_problem(monkeypatch):
    cases = [("large, Clifford circuits", 3), ("large, Clifford circuits", 10), ("large, cats and mixtures", 15)]
    assert {judged(*each)["outcome"] for each in cases} == {"right"}
    monkeypatch.setattr("torchmpo.runs.weighing.is_free", lambda *_: False)
    assert {judged(*each)["outcome"] for each in cases} == {"wrong"}


@pytest.mark.slow
@pytest.mark.parametrize("name", rare.EVENTS)
def test_two_standard_errors_cover_a_rare_event(name):
    assert rare.coverage(name, range(900, 912)) >= 0.9


@pytest.mark.slow
def test_standard_errors_cover_the_truth_as_often_as_they_claim():
    model = tm.Lindbladian(tm.Chain(1)).add_field("x", 1.0).add_jump("-", 1.0)
    true = solve(qutip.sigmax(), [qutip.sigmam()], qutip.fock_dm(2, 0), 1.0).full().diagonal().real @ [1, -1]
    runs = [tm.trajectories(model, "+z", [1], trajectories=60, seed=seed, progress=False) for seed in range(40)]
    covered = sum(abs(run["mz"][0] - true) < run["mz_stderr"][0] for run in runs)
    assert 19 <= covered <= 36  # 68% of 40, within three deviations
