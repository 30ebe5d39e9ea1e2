"""Choose the estimator, and refuse a problem that it cannot hold."""

from dataclasses import asdict

from torch import Tensor

from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.estimators.sampling.estimator import MonteCarlo
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.model.generator import Generator
from torchmpo.options import Sampling


def select(wanted: str | Estimator, sampling: Sampling, tensors: Tensor, generator: Generator) -> tuple[Estimator, str]:
    """Return the estimator and why it was taken. "auto" takes the cheaper of those that fit the memory."""
    if isinstance(wanted, Estimator):
        candidates = [wanted]
    else:
        candidates = [each for each in (Contraction(), MonteCarlo(**asdict(sampling))) if wanted in ("auto", each.name)]
    free = current_group().share(free_memory(tensors.device))  # so that all processes choose alike
    costs = {each.name: each.cost(tensors, generator) for each in candidates}
    best = min(candidates, key=lambda each: (max(each.memory(tensors, generator), free), costs[each.name]))
    what = f"{best.name.capitalize()} at bond_dim = {tensors.shape[-1]} and a unit cell of {len(tensors)}"
    require_memory(best.memory(tensors, generator), what, "Lower bond_dim or samples.", free)
    if len(candidates) == 1:
        return best, "as asked"
    return best, "chosen by the operations per stage: " + ", ".join(f"{k} {cost:.0e}" for k, cost in costs.items())
