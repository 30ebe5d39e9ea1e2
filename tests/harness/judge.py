"""The list of checks, and how a case is judged."""

import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import torchmpo as tm

Check = Callable[[np.random.Generator], float]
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
    """Run one case. It is `near` if it is off by once to twice its accuracy, and `wrong` beyond that, in silence."""
    started, ratio, remark = time.process_time(), np.nan, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ratio = CHECKS[name](np.random.default_rng([seed, *name.encode()]))
            remark = next((str(each.message) for each in caught if each.category is tm.AccuracyWarning), "")
            outcome = "warned" if remark else "right" if ratio <= 1 else "near" if ratio <= 2 else "wrong"
        except (tm.InputError, tm.EvolutionError) as error:
            outcome, remark = "refused", str(error)
        except Exception:
            outcome, remark = "crashed", traceback.format_exc(-3)
    seconds = time.process_time() - started
    return {"check": name, "seed": seed, "outcome": outcome, "ratio": ratio, "seconds": seconds, "remark": remark}
