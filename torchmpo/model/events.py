"""When the gates of a model act."""

import bisect
import math
from collections.abc import Iterable, Sequence

from torchmpo import limits
from torchmpo.errors import InputError
from torchmpo.model.fingerprint import gate_digest
from torchmpo.model.gates import SIMULTANEOUS, Gate

ALL_GATES = "all"


class Events:
    """An index of gates by time, for a run that begins at `start`. A query does not look at gates far from its time.

    `acted` names the gates of that first instant which an earlier run has applied, each by its digest.
    Where that cannot be told, it has `ALL_GATES`.
    """

    def __init__(self, gates: Iterable[Gate], start: float = -math.inf, acted: Sequence[str] = ()) -> None:
        self._gates, self._start, self._acted = list(gates), start, tuple(acted)
        self._repeating = [index for index, gate in enumerate(self._gates) if gate.every]
        self._instants = sorted(
            (time, index) for index, gate in enumerate(self._gates) if not gate.every for time in gate.times
        )

    def stop_before(self, time: float, target: float) -> float:
        """Return the next gate's time, or else `target`. A gate at the target, up to rounding, waits for it."""
        following = bisect.bisect(self._instants, (time + _slack(time), math.inf))
        later = [index for _, index in self._instants[following : following + 1]]
        coming = [(gate.following(time), gate) for gate in (self._gates[k] for k in [*self._near(time), *later])]
        return min((each for each, gate in coming if each < target and not _is_at(gate, each, target)), default=target)

    def due(self, time: float, after: float = -math.inf) -> list[Gate]:
        """Return the gates that act at `time` and later than `after`, in the order in which they were added."""
        near = (self._gates[index] for index in self._near(time))
        gates = [gate for gate in near for _ in gate.instants(max(after, _just_before(gate, time)), time)]
        for name in self._acted if time == self._start else ():
            if name == ALL_GATES:
                return []
            if (done := next((gate for gate in gates if gate_digest(gate) == name), None)) is not None:
                gates.remove(done)
        return gates

    def acted(self, time: float, passed: float) -> tuple[str, ...]:
        """Return the `acted` of a run that goes on from `time`, if the gates up to `passed` have acted."""
        own = map(gate_digest, self.due(time) if passed >= time else ())
        return (*(self._acted if time == self._start else ()), *own)

    def require_few(self, begin: float, end: float) -> None:
        """Refuse a gate that repeats more often than a run may step, as after a slip in the units."""
        for gate in (self._gates[index] for index in self._repeating):
            count = len(gate.times) * (end - max(begin, gate.times[0])) / (gate.every or math.inf)
            if limits.STEPS < count < math.inf:
                raise InputError(
                    f"{gate.label} would act {count:.1e} times by t = {end:g}, beyond the limit of {limits.STEPS:.0e} "
                    "steps. Check the unit of every."
                )

    def _near(self, time: float) -> list[int]:
        first, last = (bisect.bisect(self._instants, (time + sign * _slack(time), sign * math.inf)) for sign in (-1, 1))
        return sorted({*self._repeating, *(index for _, index in self._instants[first:last])})


def _slack(time: float) -> float:
    return 4 * SIMULTANEOUS * abs(time)


def _is_at(gate: Gate, instant: float, time: float) -> bool:
    return math.isfinite(time) and instant in gate.instants(_just_before(gate, time), time)


def _just_before(gate: Gate, time: float) -> float:
    return math.nextafter(time - 2 * SIMULTANEOUS * max(abs(time), gate.every or 0.0), -math.inf)
