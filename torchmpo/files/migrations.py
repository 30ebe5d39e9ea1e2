"""Checkpoints of earlier formats, brought to today's. Format 2 only adds to format 1, so one step serves both."""

from typing import Any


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


def _record(record: dict[str, Any]) -> dict[str, Any]:
    def state(tensors: Any) -> dict[str, Any]:
        return {"kind": "mpo", "tensors": tensors, "path": record.get("path")}

    settings = record["settings"]
    method = "splitting" if settings.get("integrator") == "splitting" else settings["estimator"]
    states = [state(each) for each in record.get("states", ())]
    return record | {"state": state(record["tensors"]), "states": states, "settings": settings | {"method": method}}
