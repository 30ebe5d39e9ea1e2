"""True values at any size, from models that can be solved exactly. Nothing here uses the package."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from tests.harness.oracle import SPIN, X, Y, Z, matrix_of

PAULIS = {"i": np.eye(2), "x": X, "y": Y, "z": Z}


class Ising(NamedTuple):
    """H = s(t) Σ_{i<j} J_ij Z_i Z_j, with decay and dephasing on each site. `legs` are (duration, s, flip after it).

    A flip is X on the sites of a mask. Once it is given which sites hold a coherence, all others evolve by themselves.
    """

    couplings: Any  # J[i] is a row, for the sites that are asked about
    decay: np.ndarray
    dephasing: np.ndarray
    legs: Sequence[tuple[float, float, Any]]

    def mean(self, start: Sequence[tuple[complex, np.ndarray]], string: Mapping[int, Any], time: float) -> complex:
        """Return ⟨Π op⟩ for a start Σ weight ⊗_k ρ_k, whose parts (N, 2, 2) need not be states."""
        ops = np.tile(np.eye(2, dtype=complex), (len(self.decay), 1, 1))
        for site, op in string.items():
            ops[site] = matrix_of(op)
        total = 0j
        for weight, parts in start:
            choices = [
                [0] * bool(own.diagonal().any() and op.diagonal().any())
                + [turn for turn, there in ((1, own[0, 1]), (-1, own[1, 0])) if there and (op[0, 1] or op[1, 0])]
                for own, op in zip(parts[list(string)], ops[list(string)], strict=True)
            ]
            for turns in itertools.product(*choices):
                moved = self._evolved(parts, dict(zip(string, turns, strict=True)), time)
                total += weight * np.einsum("kab,kba->k", moved, ops).prod()
        return total

    def _evolved(self, parts: np.ndarray, turns: dict[int, int], time: float) -> np.ndarray:
        """`turns` is 1 for a site that holds |↑⟩⟨↓|, −1 for |↓⟩⟨↑|, and 0 for populations."""
        turn = np.zeros(len(parts), dtype=int)
        turn[list(turns)] = list(turns.values())
        masks = np.array([np.eye(2), SPIN["+"], SPIN["-"]])
        parts = parts * masks[turn]
        for duration, sign, flip in self.legs:
            span, time = min(duration, time), time - duration
            if span < 0:
                break
            field = 2 * sign * sum((turn[site] * self.couplings[site] for site in turns), 0 * self.decay)
            up, down = -1j * field - self.decay, 1j * field
            gap = np.where(up == down, 1, up - down)
            fallen = self.decay * parts[:, 0, 0] * np.exp(down * span) * np.expm1(gap * span) / gap
            fading = np.exp(-(self.decay / 2 + 2 * self.dephasing) * span)
            parts = parts * np.array([[np.exp(up * span), fading], [fading, np.exp(down * span)]]).transpose(2, 0, 1)
            parts[:, 1, 1] += fallen
            if flip is not None and time >= 0:
                parts[flip], turn[flip] = parts[flip, ::-1, ::-1], -turn[flip]
        return parts


def ising_entropy(
    couplings: np.ndarray, start: np.ndarray, decay: float, dephasing: float, time: float, random: np.random.Generator
) -> float:
    """Return −ln(tr ρ²) per site of `Ising`, with one state on all sites. Its sampling error is below 1e-3.

    The purity is a sum over the sites that hold a coherence. Those are drawn as if the others felt no field of theirs.
    """
    (up, down), coherence = start.diagonal().real, abs(start[0, 1]) ** 2 * np.exp(-(decay + 4 * dephasing) * time)

    def populations(fields: Any) -> Any:
        gap = -4j * fields - decay
        fallen = decay * up * np.expm1(gap * time) / gap if decay else 0 * fields
        return up**2 * np.exp(-2 * decay * time) + np.abs(down + fallen) ** 2

    weights = np.array([populations(0.0), coherence, coherence])
    turns = random.choice([0, 1, -1], (20000, len(couplings)), p=weights / weights.sum())
    ratios = np.where(turns, 1, populations(turns @ couplings) / weights[0]).prod(1)
    assert ratios.std() / ratios.mean() / len(ratios) ** 0.5 < 1e-3 * len(couplings)
    return -np.log(weights.sum()) - np.log(ratios.mean()) / len(couplings)


def conjugated(string: dict[int, str], unitary: np.ndarray, sites: Sequence[int]) -> tuple[dict[int, str], int]:
    """Return U† P U of a Pauli string and a Clifford gate, as a string and its sign."""
    own = tuple(string.get(site, "i") for site in sites)
    names, sign = _image(own, unitary.astype(complex).tobytes())
    merged = string | dict(zip(sites, names, strict=True))
    return {site: name for site, name in merged.items() if name != "i"}, sign


@functools.cache
def _image(names: tuple[str, ...], unitary: bytes) -> tuple[tuple[str, ...], int]:
    def product(each: Sequence[str]) -> np.ndarray:
        return functools.reduce(np.kron, [PAULIS[name] for name in each])

    gate = np.frombuffer(unitary, complex).reshape(2 ** len(names), -1)
    image = gate.conj().T @ product(names) @ gate
    overlaps = {each: np.vdot(product(each), image).real for each in itertools.product(PAULIS, repeat=len(names))}
    best = max(overlaps, key=lambda each: abs(overlaps[each]))
    return best, int(np.sign(overlaps[best]))


def fermion_correlations(
    filling: np.ndarray, legs: Sequence[tuple[float, np.ndarray]], dephasing: float, gain: np.ndarray, loss: np.ndarray
) -> list[np.ndarray]:
    """Return ⟨c_j† c_i⟩ at the end of each leg (duration, single-particle H), under the jumps n, c† and c."""
    size, found = len(filling), [np.diag(filling).astype(complex)]
    damping = dephasing * (1 - np.eye(size)) + np.add.outer(gain + loss, gain + loss) / 2

    def slope(_: float, flat: np.ndarray, single: np.ndarray) -> np.ndarray:
        now = flat.reshape(size, size)
        return np.ravel(-1j * (single @ now - now @ single) - damping * now + np.diag(gain))

    for duration, single in legs:
        options = {"args": (single,), "rtol": 1e-8, "atol": 1e-10, "t_eval": [duration]}
        found.append(scipy.integrate.solve_ivp(slope, (0, duration), found[-1].ravel(), **options).y.reshape(size, -1))
    return found[1:]


def chain_probabilities(rates: np.ndarray, chances: np.ndarray, is_ring: bool, time: float) -> tuple[Any, np.ndarray]:
    """Solve the rate equation in which the middle one of three sites flips at `rates` (2, 2, 2), by their levels.

    Each site begins in its level 0 with its own chance. Returns all configurations' levels (2^N, N) and probabilities.
    """
    sites = len(chances)
    numbers = np.arange(2**sites)
    levels = (numbers[:, None] >> np.arange(sites) & 1).astype(np.int8)
    flips = {
        site: rates[levels[:, site - 1], levels[:, site], levels[:, (site + 1) % sites]]
        for site in (range(sites) if is_ring else range(1, sites - 1))
    }
    leaving = sum(flips.values())

    def slope(_: float, now: np.ndarray) -> np.ndarray:
        return sum(
            ((each * now).reshape(-1, 2, 2**site)[:, ::-1].ravel() for site, each in flips.items()), -leaving * now
        )

    start = np.where(levels, 1 - chances, chances).prod(1)
    return levels, scipy.integrate.solve_ivp(slope, (0, time), start, rtol=1e-5, atol=1e-11, t_eval=[time]).y[:, 0]


def prosen_state(sites: int, anisotropy: float, rate: float) -> list[np.ndarray]:
    """Return S of the steady state S S† of Σ (xx + yy + Δ zz), with the jump σ⁺ on the first site and σ⁻ on the last.

    It is that of Prosen, *Exact nonequilibrium steady state of a strongly driven open XXZ chain*, for |Δ| < 1 or Δ = 1.
    Shapes: (out, in, left, right) for each site.
    """
    angle, half = np.arccos(anisotropy), rate / 2
    r = np.arange(sites // 2 + 1)

    def sine(multiple: Any) -> np.ndarray:
        return np.sin(multiple * angle) / np.sin(angle) if angle else multiple * 1.0

    diagonal = np.cos(r * angle) + 0.5j * half * sine(r)
    rungs = sine(r + 1) * ((np.sin(angle) ** 2 + half**2 / 4) * -sine(r) + 1j * half * np.cos(r * angle))
    size = min([len(r), *(np.flatnonzero(np.abs(rungs) < 1e-12) + 1)])
    up, down = np.diag(np.sqrt(rungs[: size - 1]), 1), np.diag(np.sqrt(rungs[: size - 1]), -1)
    tensor = np.array([[np.diag(diagonal[:size]), up], [down, np.diag(diagonal[:size])]])
    return [tensor[:, :, :1], *[tensor] * (sites - 2), tensor[..., :1]]


def rate_matrix(sites: int, moves: Sequence[tuple[Sequence[int], Sequence[int], Sequence[int], float, float]]) -> Any:
    """Return the generator of moves (sites, levels before, levels after, rate, gain). Site 0 is the lowest bit."""
    numbers = np.arange(2**sites)
    total = scipy.sparse.csr_array((2**sites,) * 2)
    for places, before, after, rate, gain in moves:
        bits = 1 << np.array(places)
        sources = numbers[numbers & bits.sum() == bits @ before]
        rows = np.concatenate([sources + bits @ after - bits @ before, sources])
        values = rate * np.repeat([gain, -1.0], len(sources))
        total = total + scipy.sparse.csr_array((values, (rows, np.tile(sources, 2))), shape=total.shape)
    return total


def leading(generator: Any, shift: float, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues next to a shift beyond them all, the largest first, and its vector with the sum 1."""
    values, vectors = scipy.sparse.linalg.eigs(generator.tocsc(), count, sigma=shift, v0=np.ones(generator.shape[0]))
    order = np.argsort(-values.real)
    return values[order], (vectors[:, order[0]] / vectors[:, order[0]].sum()).real


def exclusion_noise(sites: int, left: float, right: float) -> float:
    """Return var K/t of the symmetric exclusion process between two densities, with all rates 1.

    It is that of Derrida, Douçot and Roche, *Current fluctuations in the one-dimensional symmetric exclusion process
    with open boundaries*.
    """
    bonds = sites + 1
    return (left + right - 2 * left * right) / bonds - (left - right) ** 2 * (2 * bonds - 1) / (3 * bonds**2)


def prosen_profile(sites: int, rate: float) -> np.ndarray:
    """Return ⟨z⟩ in the steady state of `prosen_state` for Δ = 1, from its transfer matrix."""
    spin, k = 4j / rate, np.arange(sites // 2 + 2)
    up, down = np.diag((k[:-1] + 1.0) ** 2, 1) / sites**2, np.diag(abs(2 * spin - k[:-1]) ** 2, -1) / sites**2
    transfer, power = 2 * np.diag(abs(spin - k) ** 2) / sites**2 + up + down, np.linalg.matrix_power
    means = [power(transfer, site) @ (up - down) @ power(transfer, sites - 1 - site) for site in range(sites)]
    return np.array(means)[:, 0, 0] / power(transfer, sites)[0, 0]
