"""The observables that a user adds to a table."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import required_arguments
from torchmpo.state.base import State
from torchmpo.state.products import Operator, is_one_operator
from torchmpo.state.records import public
from torchmpo.state.squeezing import bounded_squeezing, squeezing

Observables = Mapping[str, Any]


class Observable(NamedTuple):
    """A user's column: f(t, state), and for operators a bound on their size, a digest, and their longest product.

    One that is not linear in ρ has the function of it that an accuracy `bounds`. One that `sums_pairs` adds up
    the errors of each site with all others.
    """

    function: Callable[[float, State], Any]
    scale: float | None = None
    digest: str = "a function"
    width: int = 0
    bounds: Callable[[Any], Any] | None = None
    sums_pairs: bool = False


def observables_of(given: Observables | None, model: Lindbladian) -> dict[str, Observable]:
    """Read operators, lists of operators, and functions of the state or of the time and the state."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"observables must map names to observables, got {type(given).__name__}.")
    # NumPy's strings are strings too, but a checkpoint cannot hold them.
    return {str(name): _observable(name, each, model) for name, each in (given or {}).items()}


def _observable(name: Any, given: Any, model: Lindbladian) -> Observable:
    if not isinstance(name, str):
        raise InputError(f"observables maps names to observables, such as {{'z0': {{0: 'z'}}}}; got the name {name!r}.")
    if isinstance(given, Observable):
        return given
    if given is squeezing or (isinstance(given, str) and given == "squeezing"):
        return Observable(lambda time, state: squeezing(state), 1.0, "squeezing", 2, bounded_squeezing, True)
    if callable(given) and not hasattr(given, "dims"):  # a Qobj can be called too
        timed = given if required_arguments(given) == 2 else lambda time, state: given(state)
        return Observable(lambda time, state: timed(time, public(state)))
    try:
        single = is_one_operator(given)
        operators = [Operator.on(model, each) for each in ([given] if single else given)]
    except InputError as error:
        raise InputError(f"The observable {name!r}: {error}") from None
    hermitian = [each.is_hermitian() for each in operators]

    def means(time: float, state: State) -> np.ndarray:
        traced = state.traced()
        values = np.array([each.mean(traced) for each in operators])
        return (values.real if all(hermitian) else np.where(hermitian, values.real, values))[
            0 if single else slice(None)
        ]

    scale, digest = max(1.0, *(each.norm_bound() for each in operators)), " ".join(each.digest() for each in operators)
    return Observable(means, scale, digest, max(each.width for each in operators))
