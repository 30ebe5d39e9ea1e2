"""The states of a run, kept within a bounded memory for a pass back through it."""

from dataclasses import dataclass, field

from torchmpo.saving import saved
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.trains import Train

BUDGET = 2**26  # bytes of states, on each tape
FEWEST_KEPT = 16


@saved
@dataclass
class Tape:
    """Notes all `times`, and keeps the state at every `stride`-th, by its index. The stride doubles when it must."""

    times: list[float] = field(default_factory=list)
    kept: dict[int, Train] = field(default_factory=dict)
    stride: int = 1
    size: int = 0

    def add(self, time: float, state: PeriodicMPO) -> None:
        if (index := len(self.times)) % self.stride == 0:
            self.kept[index] = [each.clone() for each in state.chain()]
            self.size += _size(self.kept[index])
        self.times.append(time)
        if self.size > BUDGET and len(self.kept) > FEWEST_KEPT:
            self.stride *= 2
            self.kept = {index: chain for index, chain in self.kept.items() if index % self.stride == 0}
            self.size = sum(map(_size, self.kept.values()))


def _size(chain: Train) -> int:
    return sum(each.numel() * each.element_size() + 500 for each in chain)  # a tensor's own weight counts at small χ
