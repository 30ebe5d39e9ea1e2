"""Checkpoints of earlier formats, brought to today's."""

import ast
import math
from typing import Any

FORMAT_VERSION = 4


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint, a chunk of trajectories or run.json in today's format."""
    if content["format_version"] < 3:  # format 2 only adds to format 1
        content = to_format_3(content)
    return to_format_4(content) if content["format_version"] < 4 else content


def to_format_3(content: dict[str, Any]) -> dict[str, Any]:
    """Give each state its kind, each run its method's name, and a convergence study today's keys."""
    content = dict(content)
    if "config" in content and content["config"]:
        content["config"] = {"gate": [], **content["config"]}
    if "record" not in content:
        return content
    content["record"] = _record(content["record"]) | {"physics": content.get("physics")}
    if run := content.get("run"):
        # The values that two runs are compared by have changed, so the saved ones count for nothing.
        study = run["ladder"] and run["ladder"] | {"resolutions": run["ladder"]["rungs"], "values": None}
        best = run["best"] and _record(run["best"])
        content["run"] = run | {"study": study, "resolution": run["rung"], "best": best, "compared": []}
    return content


def to_format_4(content: dict[str, Any]) -> dict[str, Any]:
    """Name the kind of run and its problem, and write the solver and the search as the generic walk does."""
    if "ensemble" in content:
        return _ensemble(content["ensemble"])
    if "record" not in content:
        return content | {"attempt": 0} if "first" in content else content  # a chunk of trajectories, or run.json
    record, run = _judged(content["record"]), content.get("run") or {}
    found = {"kind": "evolve", "problem": content["physics"], "until": record["time"], "record": record}
    if "optimizer" not in content:  # Lightning saves that by itself
        return found
    past = _typed("Past", spent=run.get("spent", 0.0), opened=run.get("opened", False), best=_judged(run.get("best")))
    past["compared"] = list(map(_array, run.get("compared", ())))
    return found | {
        "solver": solver_in_format_4(content["optimizer"]["tdvp"]),
        "search": (past, run.get("study") and _study(run["study"]), _resolution(run.get("resolution"))),
        "answer": _judged(content.get("answer")),
        "time_unit": content["time_unit"],
    }


def solver_in_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Keep the error budget, and the chains of Monte Carlo. The carry follows from the state, and steps begin short."""
    found = {"time": old["time"], "steps": old["steps"], "gates_done": old.get("gates_done", True)}
    name = next((each for each in ("splitting", "infinite", "ket", "vector", "dense") if old.get(each)), None)
    point = _typed("Point", time=old["time"], carry=None, control=None, history=None)
    if name is not None and (flow := old[name]["flow"]):
        sums = {"residual": flow["residual"], "lost": flow["lost"], "steps": old["steps"]}
        point["history"] = _typed("History", phases=_array(flow["phases"]), **sums)
        point["budget"] = _typed("ErrorBudget", **{key: _array(each) for key, each in old[name]["ledger"].items()})
    elif "estimator" in old:
        ((name, estimator),) = old["estimator"].items()
        point["carry"] = _typed("Working", plain=None, estimator=estimator, shift=old["shift"])
    return found | {"method": name, "options": None, "point": point}


def _typed(name: str, /, **fields: Any) -> dict[str, Any]:
    return {"__type__": name, **fields}


def _array(tensor: Any) -> dict[str, Any] | None:
    return None if tensor is None else {"__array__": tensor}


def _resolution(old: list[Any] | None) -> dict[str, Any] | None:
    return _typed("Resolution", **dict(zip(("size", "tolerance", "probed"), old, strict=False))) if old else None


def _study(old: dict[str, Any]) -> dict[str, Any]:
    """The accuracy, the cap and the bounds are those of the call that resumes."""
    kept: dict[str, Any] = {"estimates": old["estimates"]}
    names = {"bond_error": "size_error", "width_error": "probed_error", "bond_limited": "size_limited"}
    kept |= {new: old[name] for name, new in names.items() if name in old}
    kept |= {name: _array(old.get(name)) for name in ("values", "probe_values")}
    runs = {"resolutions": list(map(_resolution, old["resolutions"])), "probe": _resolution(old.get("probe"))}
    return _typed("ConvergenceStudy", accuracy=None, cap=None, bounds=None, **kept, **runs)


def _judged(record: dict[str, Any] | None) -> Any:
    """Each finding keeps the sentence that it had. A search for the limit gets today's fields."""
    if record is None:
        return None
    verdict, search = record["verdict"], record.get("search")
    if "findings" in verdict:
        pairs = zip(verdict["findings"], verdict["warnings"], strict=True)
        findings = [each | {"details": each["details"] | {"text": text, "advice": ""}} for each, text in pairs]
        verdict = verdict | {"findings": findings}
    if search and "history" in search:
        search = {"known": _typed("Known", rate=search["rate"])}
    elif search:  # one that has converged stays as it is
        search = search | {"converged": bool(record["converged"]), "is_tested": bool(record["converged"])}
    return record | {"verdict": verdict, "search": search}


def _ensemble(plan: dict[str, Any]) -> dict[str, Any]:
    """A pure start was saved as the text of its sites' states. A mixed one, and the observables, cannot be compared."""
    import torch

    old = dict(plan["identity"])
    start, names = torch.tensor(ast.literal_eval(old.pop("the start")), dtype=torch.float64), old.pop("the observables")
    own = {"seed": "the seed", "unravelling": "the unravelling", "method": "the method", "bond_dim": "the bond_dim"}
    own |= {
        "keep_states": "the setting of keep_states",
        "the steps": "the step control",
        "the times": "the list of times",
    }
    problem = {own.get(name, name): each for name, each in old.items()} | {"the list of observables": names}
    if start.shape[1] >= 4 and (start[:, 0] - start.shape[1] ** -0.25).abs().max() < 1e-5:
        problem["the start"] = start
    findings = [each | {"details": each["details"] | _missed(each)} for each in plan["findings"]]
    added = {"attempt": 0, "allowed_bias": math.inf, "pilots_estimate": None, "least_exposure": [math.inf]}
    plan = {"scales": {}, **added, **plan, "findings": findings, "start_count": 0, "acted": None}
    return {"kind": "trajectories", "problem": problem, "until": plan["times"][-1], "ensemble": plan}


def _missed(finding: dict[str, Any]) -> dict[str, str]:
    details = finding["details"]
    return {"text": f"The accuracy of {details['accuracy']:g} was not reached: {details['cause']}.", "advice": ""}


def _record(record: dict[str, Any]) -> dict[str, Any]:
    def state(tensors: Any) -> dict[str, Any]:
        return {"kind": "mpo", "tensors": tensors, "path": record.get("path")}

    settings = record["settings"]
    method = "splitting" if settings.get("integrator") == "splitting" else settings["estimator"]
    states = [state(each) for each in record.get("states", ())]
    return record | {"state": state(record["tensors"]), "states": states, "settings": settings | {"method": method}}
