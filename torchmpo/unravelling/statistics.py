"""From the trajectories to a result: means, their standard errors, and the verdict."""

import math
from typing import Any

import numpy as np
import torch

from torchmpo.model.infinite import lattice_from
from torchmpo.model.operators import hermitian_basis
from torchmpo.runs.findings import Finding, Stop, missed, unfinished
from torchmpo.runs.measurements import Columns, Moments, is_local_observable
from torchmpo.runs.result import Result
from torchmpo.runs.verdict import WARN_ERROR, WARN_TOP_LEVEL, Verdict
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.records import state_from
from torchmpo.unravelling.chunks import Chunk

GROUPS = 200  # of the jackknife
FEW, ADDED = 10, 2  # events whose spread says little; and those that Agresti and Coull add, for two standard errors


def result_of(
    plan: dict[str, Any], chunks: list[Chunk], stop: Stop | None = None, device: torch.device | None = None
) -> Result:
    """Return the result of some chunks. `plan` has all that they share. `stop` says why any are missing."""
    chunks, settings, quiet = sorted(chunks, key=lambda each: each["first"]), plan["settings"], plan["quiet"]
    lattice, weight, count = lattice_from(**plan["lattice"]), plan["quiet_weight"], count_of(chunks)

    def ensemble(index: int) -> Ensemble:
        members = [state_from(lattice, each, device) for chunk in chunks for each in chunk["states"][index]]
        return Ensemble(members, quiet and state_from(lattice, quiet["states"][index][0], device), weight)

    state = ensemble(-1)
    table, profiles, profile_errors, top = _table(plan, chunks, Columns(state.parts[0][1].traced()))
    errors, own = mean_errors(plan, chunks), bias_of(plan, chunks)
    bias, findings = own + plan["inherited"], [Finding(**each) for each in plan["findings"]]
    if own > plan["allowed_bias"]:
        cause = plan["stop"] or stop or ("Some trajectories lose more than the pilots did", "Raise bond_dim.")
        findings.append(missed(plan["allowed_bias"], bias, Stop(*cause), "bond_dim"))
    if stop and count < plan["count"]:
        findings.append(unfinished(stop, f"only {count} of {plan['count']} trajectories have finished", count))
    if plan["bias"] is None and not bias <= WARN_ERROR:
        advice = f"Raise bond_dim (now {settings['bond_dim']})." if errors[0] > errors[1] else "Lower the tolerance."
        findings.append(Finding("error", float(bias), {"subject": "the trajectories", "advice": advice}))
    if plan["has_bosons"] and top > WARN_TOP_LEVEL:
        findings.append(Finding("top_level", top))
    largest = max(
        float(each.max())
        for each in [profile_errors, *(table[f"{name}_stderr"] for name in table if is_local_observable(name))]
    )
    verdict = Verdict(float(bias), 0.0, 0.0, float(table["min_eigenvalue"].min()), (), (), largest).with_findings(
        findings
    )
    jumps = [[(time, label, tuple(sites)) for time, label, sites in own] for each in chunks for own in each["jumps"]]
    zeros = dict.fromkeys(("accumulated_residual", "trace_drift", "rho_dot_squared"), 0 * table["t"])
    return Result(
        table=table | {"error_estimate": bias + 0 * table["t"]} | zeros,
        profiles=profiles,
        state=state,
        time=plan["times"][-1],
        steps=max(each["steps"] for each in chunks or [quiet]),
        verdict=verdict,
        converged=None,
        settings=settings | {"trajectories": count, "kept_trajectories": len(state.members), "quiet_weight": weight},
        solve_seconds=plan["seconds"] + sum(each.get("seconds", 0.0) for each in chunks),
        states=tuple(map(ensemble, range(len(plan["times"])))) if plan["keep_states"] else (),
        profile_errors=profile_errors,
        jumps=jumps if settings["unravelling"] == "physical" else None,
        physics=plan["physics"],
        acted=plan["acted"],
    )


def mean_errors(plan: dict[str, Any], chunks: list[Chunk]) -> np.ndarray:
    """Return the mean of the trajectories' own estimates of their error, from the bonds and from the steps."""
    quiet, weight = plan["quiet"], plan["quiet_weight"]
    errors = np.concatenate([each["errors"].numpy() for each in chunks or [quiet]]).mean(0)
    return errors if quiet is None else (1 - weight) * errors + weight * quiet["errors"].numpy()[0]


def bias_of(plan: dict[str, Any], chunks: list[Chunk]) -> float:
    """Return the estimate of all trajectories, in the proportion that the pilots' measured error has to theirs."""
    estimate = float(mean_errors(plan, chunks).sum())
    if plan["bias"] is None:
        return estimate
    return plan["bias"] * estimate / plan["pilots_estimate"] if plan["pilots_estimate"] else plan["bias"]


def count_of(chunks: list[Chunk]) -> int:
    return sum(each["last"] - each["first"] for each in chunks)


def _table(
    plan: dict[str, Any], chunks: list[Chunk], columns: Columns
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, float]:
    """Return the columns, the profiles, their errors, and the largest population of the top level.

    Correlators are not linear, so the errors are a jackknife's.
    """
    quiet, weight, count = plan["quiet"], plan["quiet_weight"], count_of(chunks)
    rows = {
        name: np.concatenate([each["rows"][name].numpy() for each in chunks or [quiet]])
        for name in (chunks or [quiet])[0]["rows"]
    }
    paired = np.isfinite(rows["partner"][:, 0])
    rows["partner"] = np.where(
        paired[:, None], rows["partner"], rows["partner"][paired].mean(0) if paired.any() else float(not count)
    )
    # Partners stay in one group, since they share a number.
    groups = min(GROUPS, (len(paired) + 1) // 2) if len(paired) > 4 else len(paired)
    labels = np.arange(len(paired)) // (2 if len(paired) > 4 else 1) % groups

    def means(name: str) -> np.ndarray:
        """Return the mean of all, and then those without one group each."""
        sums = np.zeros((groups, *rows[name].shape[1:]), dtype=rows[name].dtype)
        np.add.at(sums, labels, rows[name])
        sizes = np.bincount(labels).reshape(-1, *[1] * (sums.ndim - 1))
        return np.concatenate([sums.sum(0)[None] / len(labels), (sums.sum(0) - sums) / (len(labels) - sizes).clip(1)])

    def mixed(name: str) -> np.ndarray:
        return means(name) if quiet is None else weight * quiet["rows"][name].numpy() + (1 - weight) * means(name)

    def spread(values: np.ndarray, size: float, scale: float = 1.0) -> np.ndarray:
        """Events that may not have shown count as if they had. A usual one has this `size`, and a rare one any."""
        if groups == 1:
            return np.full(values.shape[1:], math.inf if count and plan["is_random"] else 0.0)
        usual, rare = (each.reshape(-1, *[1] * (values.ndim - 2)) for each in _unseen(plan, count))
        # A start of n trajectories is as uncertain as a mean over n of these, at most.
        variance = (groups - 1) * values[1:].var(axis=0) * (1 + count / (plan["start_count"] or math.inf))
        return np.hypot(np.sqrt(variance), scale * np.maximum(size * usual, 2 * rare))

    moments = Moments(*map(mixed, Moments._fields))
    sites, levels = moments.marginals.shape[2], math.isqrt(moments.marginals.shape[3])
    purity = weight**2 + 2 * weight * (1 - weight) * means("quiet") + (1 - weight) ** 2 * means("partner")
    local, waves = columns.values(moments)
    values = local | {"purity": purity, "renyi2": -np.log(purity.clip(1e-300)) / sites} | waves
    values |= {name.removeprefix("own "): mixed(name) for name in rows if name.startswith("own ")}
    matrices = np.tensordot(moments.marginals[0], hermitian_basis(levels), 1)
    scales = plan["scales"]
    table = {"t": np.array(plan["times"]), **{name: each[0] for name, each in values.items()}}
    table |= {
        f"{name}_stderr": spread(each, 2 / sites if is_local_observable(name) else 1.0, scales.get(name, 1.0))
        for name, each in values.items()
    }
    table["min_eigenvalue"], top = (
        np.linalg.eigvalsh(matrices).min(axis=(1, 2)),
        float(matrices[..., -1, -1].real.max()),
    )
    return table, columns.profiles(moments)[0], spread(columns.profiles(moments), 1.0), top


def _unseen(plan: dict[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the mean that unseen events may have at each time: those of any kind, and the rare."""
    share = (1 - plan["quiet_weight"]) / count  # of one trajectory
    most = np.reshape(plan["exposure"], (-1, len(plan["times"])))
    is_rare = np.array(plan["least_exposure"]) < FEW * share
    return most.sum(0).clip(max=share), most[is_rare].sum(0).clip(max=math.sqrt(ADDED) * share)
