"""The parts of t-VMC, for those who write their own step. Each takes any module, a `PeriodicMPO` too."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmpo import limits
from torchmpo.errors import InputError, integer, real
from torchmpo.machine.groups import Group
from torchmpo.methods.module.chains import ModuleChains
from torchmpo.methods.module.fit import Fit
from torchmpo.methods.module.local import LocalEstimator, LocalTerms, placed_terms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.starts import product_components
from torchmpo.model.timeline import Coefficient, Timeline
from torchmpo.options import Sampling
from torchmpo.state.module import SAMPLES, ModuleState
from torchmpo.state.wrapped import Wrapped, unwrapped

FIT_STEPS, FIT_SHIFTS = 40, (1e-9, 1e-6, 1e-4, 1e-2, 1.0, 1e2)  # of Levenberg and Marquardt's method
FITTED, UNFITTED = 10, 1e-3  # times the precision, at which a fit ends; and the distance from which it has failed


def draw_configurations(module: nn.Module, model: Lindbladian, samples: int, seed: int | None = None) -> Tensor:
    """Return configurations (samples, N) from |ρ(x)|², or from p(x) in the measurement basis. Each has its own chain.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(4))
    >>> draw_configurations(tm.PeriodicMPO.product_state(model.lattice, "+x", bond_dim=1), model, 5).shape
    torch.Size([5, 4])
    """
    chains = ModuleChains(Sampling(samples, seed), Group())
    return chains.draw(ModuleState.of(module, model).ready(), samples).T.long()


def local_estimator(module: nn.Module, model: Lindbladian, configurations: Tensor, time: float = 0.0) -> Tensor:
    """Return (Lρ)(x)/ρ(x) for each configuration.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(2)).add_jump("-")
    >>> rho = tm.PeriodicMPO.product_state(model.lattice, "+x", bond_dim=1)
    >>> round(local_estimator(rho, model, torch.zeros(1, 2, dtype=torch.long)).real.item(), 9)
    -2.0
    """
    wrapped = ModuleState.of(module, model).ready()
    return _estimator(wrapped, model, time)(_checked(wrapped, configurations))


def metric_and_force(
    module: nn.Module, model: Lindbladian, configurations: Tensor, time: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return S = Re Cov(Δ, Δ)/N and f = Re Cov(Δ, L_loc)/N over the configurations, so that S v = f.

    The trainable parameters are flattened in order. A complex one counts as its real and its imaginary part.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(4)).add_jump("-")
    >>> rho = tm.PeriodicMPO.product_state(model.lattice, "+x", bond_dim=1)
    >>> metric_and_force(rho, model, draw_configurations(rho, model, 50))[0].shape
    torch.Size([4, 4])
    """
    wrapped = ModuleState.of(module, model).ready()
    configurations = _checked(wrapped, configurations)
    weights = wrapped.vector().new_full((len(configurations),), 1 / len(configurations))
    return Fit(wrapped, configurations, weights, _estimator(wrapped, model, time), Group()).metric_and_force()


def fit_start(module: nn.Module, model: Lindbladian, start: Any, samples: int = SAMPLES) -> float:
    """Change the module's parameters so that it holds a product state, such as "-y".

    Returns the distance that is left, per √site. One above 1e-3 is an error, and the module then stays as it was.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(4))
    >>> fit_start(tm.ansatz.Jastrow(model, "mixed", order=2), model, "+x") < 1e-5
    True
    """
    wrapped, samples = ModuleState.of(module, model).ready(), integer("samples", samples, 2, limits.SAMPLES)
    own = torch.as_tensor(product_components(start, wrapped.sites, model.local_dim)).to(wrapped.frame)
    amplitudes, sites = own.repeat(wrapped.sites // len(own), 1) @ wrapped.frame.T, range(wrapped.sites)
    if amplitudes.abs().min() < UNFITTED * amplitudes.abs().max():
        raise InputError("Some entries of this start vanish in the computational basis. Use the measurement basis.")
    if wrapped.size ** min(wrapped.sites, 32) <= samples:
        drawn = wrapped.assignments(wrapped.sites)
    else:
        source = torch.Generator(wrapped.device).manual_seed(0)
        drawn = torch.multinomial(amplitudes.abs() ** wrapped.power, samples, True, generator=source).T

    def missing(configurations: Tensor) -> Tensor:
        logs = amplitudes.log()[sites, configurations].sum(1) - wrapped.logs(configurations)
        if logs.is_complex():  # a phase counts up to 2π, from that of the first configuration
            first = amplitudes.log()[sites, drawn[0]].sum() - wrapped.logs(drawn[:1])
            return torch.complex(logs.real, (1j * (logs - first).imag).exp().angle())
        return logs

    def distance(vector: Tensor) -> float:
        wrapped.at(vector)
        return float((missing(drawn).std() / math.sqrt(wrapped.sites)).nan_to_num(math.inf))

    vector = wrapped.vector()
    left, weights = distance(vector), vector.new_full((len(drawn),), 1 / len(drawn))
    for _ in range(FIT_STEPS):
        if not FITTED * torch.finfo(wrapped.dtype).eps < left < math.inf:
            break
        fit = Fit(wrapped.at(vector), drawn, weights, missing, Group(), len(drawn))
        tries = (vector + fit.solve(shift * float(fit.diagonal.max())).velocity for shift in FIT_SHIFTS)
        best, moved = min(((distance(each), each) for each in tries), key=lambda each: each[0])
        if best > 0.99 * left:
            break
        left, vector = best, moved
    if left > UNFITTED:
        raise InputError(
            f"The module cannot hold this start: a distance of {left:.1e} is left. Add a term on each site."
        )
    unwrapped(module).load_state_dict(wrapped.at(vector).module.state_dict())
    return left


def _estimator(wrapped: Wrapped, model: Lindbladian, time: float) -> LocalEstimator:
    coefficients = [Coefficient(None, "")]
    terms = LocalTerms(wrapped, placed_terms(model, coefficients))
    model.check([real("time", time)])
    return terms.at(Timeline(model, coefficients).at(time))


def _checked(wrapped: Wrapped, configurations: Any) -> Tensor:
    given = torch.as_tensor(configurations, device=wrapped.device)
    is_shaped = given.ndim == 2 and len(given) and given.shape[1] == wrapped.sites and not given.is_floating_point()
    if not is_shaped or given.min() < 0 or given.max() >= wrapped.size:
        raise InputError(
            f"configurations must be integers below {wrapped.size}, of the shape (batch, {wrapped.sites})."
        )
    return given.long()
