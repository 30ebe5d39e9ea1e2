import matplotlib
import numpy as np
import pytest
import qutip
from oracles import DOWN, SAMPLED, X, Z, everywhere, evolve, pairs, reference_error, two_site_error

import torchmpo as tm
from torchmpo.runs.steady.criterion import allowance, motion_of

TIMES = np.arange(21) / 10
RING = tm.models.competing_ising(tm.Ring(10))


@pytest.mark.parametrize(("options", "advice"), [
    ({"bond_dim": 1}, "Raise bond_dim"),
    ({"bond_dim": 3}, "Raise bond_dim"),
    ({"bond_dim": 6, **SAMPLED, "samples": 20}, "Raise samples"),
    ({"bond_dim": 6, "integrator": "euler", "step": 0.05, "shift": 1e-4}, "Lower the tolerance or the step"),
])  # fmt: skip
def test_a_wrong_curve_comes_with_a_warning(options, advice):
    with pytest.warns(tm.AccuracyWarning, match=advice):
        result = tm.evolve(RING, "-y", TIMES, progress=False, **options)
    assert not result.verdict.trusted and reference_error(result.table) > 5e-3


def test_a_good_curve_is_trusted_and_the_estimate_is_of_its_size(capsys):
    result = tm.evolve(RING, "-y", TIMES, bond_dim=8)
    assert result.verdict.trusted and 0.5 < result.verdict.error_estimate / reference_error(result.table) < 10
    assert "Method: contraction, chosen by" in capsys.readouterr().err


def test_a_run_goes_on_at_a_larger_bond_dimension():
    first = evolve(RING, "-y", TIMES[:4], bond_dim=5)
    second = evolve(RING, first, TIMES[4:], bond_dim=9, observables={"up": lambda rho: tm.magnetization(rho, "n")})
    assert (first.state.bond_dim, second.state.bond_dim) == (5, 9)
    assert reference_error({name: np.concatenate([first[name], second[name]]) for name in first.table}) < 2e-3
    np.testing.assert_allclose(second["up"], (1 + second["mz"]) / 2)


def test_the_plot_shows_the_columns_and_the_baseline(tmp_path):
    result, baseline = evolve(RING, "-y", TIMES[:3], bond_dim=3), tm.mean_field(RING, "-y", TIMES[:3])
    lines = result.plot(tmp_path / "plot.png", baseline=baseline).axes[0].lines
    np.testing.assert_array_equal([lines[2].get_ydata(), lines[3].get_ydata()], [result["mz"], baseline["mx"]])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_has_bands_and_symbols_and_leaves_the_users_style():
    before = dict(matplotlib.rcParams)
    model = tm.Lindbladian(tm.Chain(1)).add_field("x").add_jump("-")
    result = tm.trajectories(model, "+z", [0, 0.5, 1], trajectories=20, seed=0, progress=False)
    figure = result.plot()
    figure.draw_without_rendering()
    axis, legend = figure.axes[0], figure.axes[0].get_legend()
    assert [each.get_ylabel() for each in figure.axes] == ["magnetisation", "Rényi-2 entropy per site"]
    assert legend.get_texts()[2].get_text() == r"$\langle\sigma^z\rangle$"
    assert legend.get_window_extent().y0 >= axis.get_window_extent().y1 - 1
    assert axis.collections[2].get_paths()[0].vertices[:, 1].min() == min(result["mz"] - 2 * result["mz_stderr"])
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(("levels", "letter"), [(3, " S"), ([3, 4], " S"), ([2, 3], r"\sigma")])
def test_a_plot_tells_spin_matrices_from_pauli_matrices(levels, letter):
    result = evolve(tm.Lindbladian(tm.Chain(2), levels).add_jump("-"), ["0", "1"], [0, 1])
    figure = result.plot()
    assert figure.axes[0].get_legend().get_texts()[2].get_text() == rf"$\langle{letter}^z\rangle$"
    assert figure.axes[-1].get_ylabel() == r"$\langle z_i\rangle$"


def ising(field):
    return tm.models.competing_ising(tm.Ring(4), couplings=[(0.4, None)], field=field)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, SAMPLED], ids=["contraction", "monte-carlo"])
def test_the_steady_state(options):
    result = tm.steady_state(ising(1.0), bond_dim=5, progress=False, **options)
    true = qutip.steadystate(sum(everywhere(4, X)) + pairs([4], Z, Z, lambda d: 0.4 * (d == 1)), everywhere(4, DOWN))
    assert result.converged and two_site_error(result.state, true) < 1e-3 and result["rho_dot_squared"][-1] < 1e-4
    assert tm.steady_state(ising(1.01), result, progress=False, **options).time < 0.7 * result.time


def test_a_search_that_does_not_converge_says_so():
    with pytest.warns(tm.AccuracyWarning, match="No steady state by t = 4"):
        assert tm.steady_state(ising(1.0), "+z", bond_dim=5, t_end=4, progress=False).converged is False
    with pytest.raises(tm.InputError, match="nothing relaxes"):
        tm.steady_state(tm.Lindbladian(tm.Ring(4)).add_field("x"), bond_dim=2)


def test_wandering_below_the_error_counts_as_steady_only_by_default():
    times = list(np.arange(0, 20.5, 0.5))
    wandering = 5e-4 * np.sin(times)[:, None]
    for tolerance, rows, error, converged in (
        (None, 41, 8e-3, True),
        (None, 30, 8e-3, False),
        (None, 41, 2e-3, False),
        (1e-4, 41, 8e-3, False),
    ):
        allowed = allowance(tolerance or 1e-4, tolerance is None, times[rows - 1], error)
        assert (motion_of(wandering[:rows], 4, 0.25, allowed / 30).remaining <= allowed) == converged
