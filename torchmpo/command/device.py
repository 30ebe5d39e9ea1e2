"""Run each method on a device and on the CPU, at rising sizes: do they agree, and from where does the device win?"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo import models
from torchmpo.ansatz import Jastrow
from torchmpo.api import evolve
from torchmpo.errors import InputError, TooLarge
from torchmpo.machine.devices import choose_device
from torchmpo.model.infinite import InfiniteChain, InfinitePlane
from torchmpo.model.lattice import Chain, Lattice, Patch, Ring
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.runs.result import Result
from torchmpo.unravelling.api import trajectories

GROWTH = 6  # of the time from one size to the next, at most about
SLACK, ROUNDING = 3, 1e-5  # two runs may differ by so many times their stated errors, and by single precision
Solve = Callable[..., Result]  # of a size, and of the keywords for the device


class Ladder(NamedTuple):
    """One method, the name of what makes its work larger, and the values of that to try."""

    name: str
    measure: str
    sizes: list[int]
    solve: Solve


class Rung(NamedTuple):
    """How far the two runs at one size are apart, how far they may be, and their seconds."""

    size: int
    apart: float
    allowed: float
    cpu: float
    device: float


def _array(lattice: Lattice, noise: float = 0.0, rabi: float = 3.0) -> Lindbladian:
    return models.rydberg_array(lattice, rabi=rabi, detuning=1.0, c6=3.0, decay=noise)


def _ladders() -> list[Ladder]:
    def by(method: str, model: Lindbladian, end: float, name: str = "bond_dim", **more: Any) -> Solve:
        return lambda size, **own: evolve(model, "-y", [end], method=method, **{name: size}, **more, **own)

    def whole(method: str, noise: float) -> Solve:
        return lambda sites, **own: evolve(_array(Chain(sites), noise), "-y", [0.3], method=method, **own)

    def module(samples: int, **own: Any) -> Result:
        model = models.competing_ising(Ring(8))
        return evolve(model, Jastrow(model, "-y"), [0.02], samples=samples, seed=0, **own)

    def kets(count: int, **own: Any) -> Result:
        options: dict[str, Any] = {
            "trajectories": count,
            "bond_dim": 16,
            "method": "ket",
            "seed": 0,
            "unravelling": "physical",
        }
        return trajectories(_array(Chain(12), 0.2), "-y", [0.3], **options, **own)

    def scan(count: int, **own: Any) -> Result:
        listed = [_array(Chain(12), 0.2, rabi) for rabi in np.linspace(2, 3, count)]
        return evolve(listed, "-y", [0.3], method="splitting", bond_dim=24, **own)[-1]

    ring, plane = models.competing_ising(Ring(200)), models.competing_ising(InfinitePlane())
    bonds, samples = [8, 16, 32, 64, 128, 256], [500, 2000, 8000, 32000]
    return [
        Ladder("monte-carlo", "samples", samples, by("monte-carlo", ring, 0.02, "samples", bond_dim=6, seed=0)),
        Ladder("contraction", "bond_dim", bonds, by("contraction", ring, 0.05)),
        Ladder("splitting", "bond_dim", bonds, by("splitting", _array(Patch(4, 3), 0.1), 0.4)),
        Ladder("infinite", "bond_dim", bonds, by("infinite", _array(InfiniteChain(), 0.1), 0.8)),
        Ladder("ket", "bond_dim", bonds, by("ket", _array(Patch(5, 4)), 0.5)),
        Ladder("vector", "sites", [10, 14, 16, 18, 20, 22, 24], whole("vector", 0.0)),
        Ladder("dense", "sites", [5, 7, 8, 9, 10, 11], whole("dense", 0.1)),
        Ladder("cumulants", "order", [2, 3, 4, 5, 6], by("cumulants", plane, 0.2, "order", accuracy=1e-2)),
        Ladder("module", "samples", samples, module),
        Ladder("trajectories", "kets", [2, 8, 32, 128, 512], kets),
        Ladder("list", "models", [2, 8, 32], scan),
    ]


def check(name: str, seconds: float, only: list[str]) -> bool:
    """Print a line for each method, and say whether all agree. On a CPU, PyTorch stands against the compiled loops."""
    device, ladders = choose_device(name), _ladders()
    if name == "auto" and device.type == "cpu":
        raise InputError("PyTorch sees no GPU. With --device cpu, the code for a GPU runs on the CPU instead.")
    for each in set(only) - {ladder.name for ladder in ladders}:
        raise InputError(f"--only takes {', '.join(repr(ladder.name) for ladder in ladders)}, got {each!r}.")
    ladders = [each for each in ladders if not only or each.name in only]
    title = torch.cuda.get_device_name(device) if device.type == "cuda" else "PyTorch on the CPU"
    print(f"{title} beside {torch.get_num_threads()} cores of the CPU; PyTorch {torch.__version__}")
    print(
        f"{'Method':14}{'Apart':>9}{'Agree':>7}  {'Largest size':18}{'CPU':>8}{'Device':>9}{'Gain':>7}  The device wins"
    )
    all_agree = True
    for ladder in ladders:
        rungs = list(_climbed(ladder, device, seconds / len(ladders)))
        agrees, last = all(each.apart <= each.allowed for each in rungs), rungs[-1]
        winning = [each.size for index, each in enumerate(rungs) if all(own.device < own.cpu for own in rungs[index:])]
        wins = f"from {ladder.measure} = {winning[0]}" if winning else "not up to this size"
        figures = f"{last.cpu:7.2f}s{last.device:8.2f}s{last.cpu / last.device:7.2f}"
        agreement = f"{max(each.apart for each in rungs):9.1e}{'yes' if agrees else 'NO':>7}"
        print(f"{ladder.name:14}{agreement}  {f'{ladder.measure} = {last.size}':18}{figures}  {wins}", flush=True)
        all_agree &= agrees
    return all_agree


def _climbed(ladder: Ladder, device: torch.device, seconds: float) -> Iterator[Rung]:
    """Try the sizes while there is time. The first is run twice, since that loads libraries and compiles loops."""
    _compared(ladder, ladder.sizes[0], device)
    for size in ladder.sizes:
        try:
            yield (rung := _compared(ladder, size, device))
        except (TooLarge, torch.OutOfMemoryError):
            return
        seconds -= rung.cpu + rung.device
        if GROWTH * rung.cpu + rung.device > seconds:
            return


def _compared(ladder: Ladder, size: int, device: torch.device) -> Rung:
    results, seconds = [], []
    has_twin = ladder.name not in ("contraction", "module")
    for own in ({"device": "cpu"}, {"device": device} | ({"compiled": False} if has_twin else {})):
        with warnings.catch_warnings(action="ignore"):
            started = time.perf_counter()
            results.append(ladder.solve(size, progress=False, t_start=0, **own))
            seconds.append(time.perf_counter() - started)
    stated = sum(
        each.verdict.error_estimate + each.verdict.standard_error * (ladder.name == "module") for each in results
    )
    return Rung(
        size, float(np.abs(results[0].profiles - results[1].profiles).max()), SLACK * stated + ROUNDING, *seconds
    )
