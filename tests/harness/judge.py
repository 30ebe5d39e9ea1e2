"""The list of checks, and how a case is judged."""

import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import torchmpo as tm


class Miss(NamedTuple):
    """The error of a case, and the one that its verdict has `stated`, both in units of the accuracy."""

    ratio: float
    stated: float = np.inf


Check = Callable[[np.random.Generator], float | Miss]
CHECKS: dict[str, Check] = {}
QUIET: dict[str, Any] = {"progress": False}
OUTCOMES = ("right", "near", "warned", "refused", "wrong", "crashed")


def check(name: str) -> Callable[[Check], Check]:
    """Enter a function that draws one case, and returns its error in units of the accuracy."""

    def entered(function: Check) -> Check:
        CHECKS[name] = function
        return function

    return entered


def gap(found: Any, true: Any) -> float:
    """Return the largest deviation."""
    return float(np.abs(np.asarray(found) - np.asarray(true)).max())


def judged(name: str, seed: int) -> dict[str, Any]:
    """Run one case. It is `near` if it is off by once to twice its accuracy, and `wrong` beyond that, in silence.

    A warned case is `wrong` too, if it is off by more than twice its accuracy and five times its stated error.
    Its size is that of the first model that it builds.
    """
    started, ratio, remark = time.process_time(), np.nan, ""
    sizes, build = [], tm.Lindbladian.__init__

    def noted(model: tm.Lindbladian, lattice: Any, *more: Any, **named: Any) -> None:
        build(model, lattice, *more, **named)
        sizes.append(lattice.sites if lattice.is_finite else np.inf)

    with warnings.catch_warnings(record=True) as caught, mock.patch.object(tm.Lindbladian, "__init__", noted):
        warnings.simplefilter("always")
        try:
            found = CHECKS[name](np.random.default_rng([seed, *name.encode()]))
            ratio, stated = found if isinstance(found, Miss) else Miss(found)
            remark = next((str(each.message) for each in caught if each.category is tm.AccuracyWarning), "")
            outcome = "warned" if remark else "right" if ratio <= 1 else "near"
            outcome = outcome if ratio <= max(2, 5 * stated if remark else 0) else "wrong"
        except (tm.InputError, tm.EvolutionError) as error:
            outcome, remark = "refused", str(error)
        except Exception:
            outcome, remark = "crashed", traceback.format_exc(-3)
    seconds = time.process_time() - started
    row = {"check": name, "seed": seed, "outcome": outcome, "ratio": ratio, "seconds": seconds, "remark": remark}
    return row | {"sites": sizes[0] if sizes else np.nan}
