"""exp(∫L dt) on an open MPO, a step at a time: the sweeps, with their frames, precision and step size."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import EvolutionError
from torchmpo.machine.devices import threads_for
from torchmpo.machine.groups import Group
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.courses import Courses, Scan, even_end, margin
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.splitting import frames
from torchmpo.splitting.arrays import ArrayKind, arrays_of
from torchmpo.splitting.chain import Chain, Precision, Tally, Unstable
from torchmpo.splitting.control import RUN_SHARE, Check, SizeControl
from torchmpo.splitting.operator import ChainOperator
from torchmpo.state.chains import distance, one_site_means, padded

# In units of the tolerance. The local exponentials must be well below the cutoff, or their errors fill the bonds.
CUTOFF, KRYLOV = 0.3, 0.03
DROPPED_PHASE = 15  # that the couplings left out of L's MPO may turn
MISSED_PHASE = 30  # that a step may miss of a pulse's shape
# Where the bond dimension loses more than the tolerance, these shares of its loss take the tolerance's place:
KRYLOV_SHARE, COUPLING_SHARE = 0.3, 0.02
MEMORY = 100  # a loss counts for so many periods of the fastest frequency, over 2π
RECENTRE = 0.1  # how far a mean may move before the frames follow
REVIEW_EVERY = 2  # steps between singular value decompositions of the bonds
SINGLE_BOND, SINGLE_TOLERANCE = 20, 1e-6  # from these on, single precision is faster and accurate enough
LARGE_WORK = 5e7  # operations of one product: from here on, threads and processes pay
COMPILED_THREADS = 2  # the compiled loops, on one thread, keep up with PyTorch on so many
FIXED_PAUSE = 16  # steps between checks, if the step is fixed
COLLAPSED = 1e-12  # a step, times the fastest frequency


@dataclass(frozen=True)
class FlowOptions:
    """`tolerance` is the error of one step; the Schmidt cutoff and the other thresholds follow from it."""

    bond_dim: int
    tolerance: float
    weight: float
    centring: float
    step: float | None = None
    max_step: float | None = None
    compiled: bool = True


class FlowStep(NamedTuple):
    """One accepted step. `values` are the courses' means.

    `error` is the estimate of its time error. Two sizes of step also differ by what each loses in the bonds, and
    `own_error` leaves that out.
    """

    end: float
    size: float
    error: float
    own_error: float
    tally: Tally
    values: np.ndarray
    frequency: float
    rejected: int


class Flow:
    """Carries tensors (q, left bond, right bond) along L, or along Lᵀ if the operator is transposed.

    `means` (N, q) centre the frames. The errors of a state are counted per √site, and those of anything else in full.
    """

    def __init__(
        self,
        operator: ChainOperator,
        courses: Courses,
        tensors: Sequence[Tensor],
        means: np.ndarray,
        options: FlowOptions,
        is_state: bool,
        group: Group | None = None,
    ) -> None:
        self.operator, self.courses, self.options, self._is_state = operator, courses, options, is_state
        self._device, self._group = tensors[0].device, group or Group()
        self.chain = Chain(operator, tensors, options.bond_dim)
        self.control, self.means = SizeControl(options.tolerance), means
        self.frames = np.tile(np.eye(operator.size), (operator.sites, 1, 1))
        self._phases = np.zeros(len(courses.courses))
        self._kind: ArrayKind | None = None
        self._stale = True
        self._residual = self._lost = 0.0

    @classmethod
    def of(
        cls,
        model: Lindbladian,
        path: np.ndarray | None,
        tensors: Sequence[Tensor],
        means: np.ndarray,
        options: FlowOptions,
        is_state: bool = False,
    ) -> Self:
        """Compile the model for this flow alone."""
        terms = CompiledTerms(model, model.lattice.sites, path)
        return cls(ChainOperator(terms), Courses(model, terms.courses), tensors, means, options, is_state)

    def recentre(self, means: np.ndarray) -> None:
        """Let the frames follow these one-site states, once they have moved far enough to be worth a sweep."""
        if self.options.centring and not self.chain.whole and np.abs(means - self.means).max() > RECENTRE:
            self.means, self._stale = means, True

    def tensors(self, chain: Chain | None = None) -> Tensor:
        """Return padded tensors (N, q, χ, χ) in the plain Hermitian basis. They lack the factor e^`chain.log_norm`."""
        tensors = padded((chain or self.chain).in_site_order(), self._device)
        return (torch.from_numpy(np.linalg.inv(self.frames)).to(tensors) @ tensors.flatten(2)).view_as(tensors)

    def unpadded(self) -> list[Tensor]:
        """Return what `tensors` does, as a list without padding."""
        tensors = self.tensors()
        return [
            tensor[:, : own.shape[1], : own.shape[2]]
            for tensor, own in zip(tensors, self.chain.in_site_order(), strict=True)
        ]

    def follow(self, before: "Flow") -> None:
        """Go on where another flow on the same operator stopped, with its step size and its sense of what matters."""
        self.control, self._phases = replace(before.control), before._phases
        self._residual, self._lost = before._residual, before._lost

    def step(self, time: float, target: float, horizon: float) -> FlowStep:
        """Take one step towards `target`. It ends on the target, on a corner, or on an even share of the way."""
        rejected = 0
        while True:
            end, scan = self._group.share(self._proposal(time, target, horizon))
            size, frequency = end - time, self.operator.frequency(scan.peak)
            self.prepare(scan, size)
            try:
                with self.at_work():
                    outcome = self._attempt(time, end, horizon, scan, frequency)
            except (Unstable, torch.linalg.LinAlgError):
                outcome = None
                self.control.failed(size, frequency)
            if outcome is not None:
                self.chain, error, tally = outcome
                self._phases += (np.abs(scan.mean) + np.abs(scan.slope) / 2) * size * self.operator.course_sizes
                self._residual = self._norm(tally.residuals / tally.sweeps)
                self._lost = self._lost * math.exp(-size * frequency / MEMORY) + size * self._residual
                lost = size * self._residual + self._norm(tally.dropped)
                own = max(min(error, self.options.tolerance), error - Check(error, lost, self._lost).unavoidable)
                return FlowStep(end, size, error, own, tally, scan.mean, frequency, rejected)
            rejected += 1
            if self.options.step:
                raise EvolutionError(f"The run stopped at t = {time:.6g}: the state diverged. Try a smaller step.")
            if self.control.size * frequency < COLLAPSED or size <= 64 * margin(time, end):
                raise EvolutionError(
                    f"The run stopped at t = {time:.6g}: the step collapsed to {size:.1e}. "
                    "Try a looser tolerance or a larger bond_dim."
                )

    def prepare(self, scan: Scan, size: float) -> None:
        """Fit the MPO of L, the frames and the kind of array to the coming step, and rebuild if any has changed."""
        cuts, self.means, self._stale = self._group.share((self._cuts(scan, size), self.means, self._stale))
        changed = not np.array_equal(cuts, self.operator.cuts)
        self.operator.compress(cuts)
        kind, is_new = self._group.share(self._suitable_kind()), self._kind is None
        if not (self._stale or changed or kind != self._kind):
            return
        make = frames.observable_frames if self.operator.transposed else frames.state_frames
        new = make(self.means, self.options.weight, 0 if self.chain.whole else self.options.centring)
        change, self.frames, self._stale = new @ np.linalg.inv(self.frames), new, False
        if kind.shared and self._group.size > 1 and not (self._kind and self._kind.shared):
            # So far each process has had a chain of its own, in a gauge of its own.
            on_host = [torch.as_tensor(each, device="cpu") for each in self.chain.tensors]
            self.chain.tensors = self._group.share(on_host)
        self._adopt(kind)
        with self.at_work():
            self.chain.rebuild(scan.mean, change)
            if is_new:
                self.chain.sweep(scan.mean, size, self.precision(size), Tally.empty(self.operator.sites), still=True)

    def precision(self, size: float) -> Precision:
        """Return the thresholds for a step of this size."""
        tolerance = self.options.tolerance
        return Precision(CUTOFF * tolerance, KRYLOV * max(tolerance, KRYLOV_SHARE * self._residual * size))

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Set the threads up for sweeps."""
        with threads_for(10 * self._work()), self.chain.arrays.at_work():
            yield

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed flow needs to go on to the last bit."""
        arrays = {"means": self.means, "frames": self.frames, "phases": self._phases, "cuts": self.operator.cuts}
        plain = {"stale": self._stale, "residual": self._residual, "lost": self._lost, "kind": list(self._kind or ())}
        parts = {"chain": self.chain.state_dict(), "control": asdict(self.control)}
        return {name: torch.from_numpy(each.copy()) for name, each in arrays.items()} | plain | parts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        arrays = (state[name].cpu().numpy().copy() for name in ("means", "frames", "phases", "cuts"))
        self.means, self.frames, self._phases, cuts = arrays
        self._stale, self._residual, self._lost = state["stale"], state["residual"], state["lost"]
        self.control, self.chain.tensors = SizeControl(**state["control"]), state["chain"]["tensors"]
        self.operator.compress(cuts)
        self._adopt(ArrayKind(*state["kind"]))
        with self.at_work():
            self.chain.load_state_dict(state["chain"])

    def _cuts(self, scan: Scan, size: float) -> np.ndarray:
        """A weak coupling matters once it has had time to turn a phase, so the cut sinks as the run goes on."""
        sizes, tolerance = self.operator.course_sizes, self.options.tolerance
        phases = np.maximum(self._phases + scan.peak * size * sizes, 4.0)
        excess = max(1.0, COUPLING_SHARE * self._lost / tolerance)
        levels = np.ceil(np.log(phases / excess) / np.log(4) - 1e-9)  # coarse, since each change costs a sweep
        is_coupled = np.isin(np.arange(len(sizes)), self.operator.coupled_courses)
        return is_coupled * DROPPED_PHASE * tolerance * sizes / 4**levels

    def _work(self) -> float:
        return 4.0 * self.operator.size * self.chain.largest_bond**3 * (self.operator.widest + 3)

    def _suitable_kind(self) -> ArrayKind:
        was_single = bool(self._kind and self._kind.single)
        # Rounding may hide beneath what the bonds lose. The way back is stricter, so that the kind does not flicker.
        tolerated = max(self.options.tolerance, RUN_SHARE * self._lost * (3 if was_single else 1))
        single = (was_single or self.chain.largest_bond >= SINGLE_BOND) and tolerated >= SINGLE_TOLERANCE
        single &= not self.chain.whole
        heavy = self._work() >= LARGE_WORK
        threaded = heavy and torch.get_num_threads() > COMPILED_THREADS
        return ArrayKind(compiled=self.options.compiled and not threaded, single=single, shared=heavy)

    def _adopt(self, kind: ArrayKind) -> None:
        self._kind, self.chain.arrays = kind, arrays_of(kind, self._device, self._group)
        self.operator.configure(self.chain.arrays, self.frames)

    def _proposal(self, time: float, target: float, horizon: float) -> tuple[float, Scan]:
        options, stop = self.options, self.courses.stop_before(time, target)

        def longest(frequency: float) -> float:
            size = options.step or min(self.control.proposal(frequency), options.max_step or math.inf)
            return max(1.0, abs(time)) if math.isinf(min(size, stop)) else min(size, stop - time)

        def misses(scan: Scan, size: float) -> np.ndarray:
            """What a course's best line leaves has no mean, and so acts only together with the rest of L."""
            frequency = self.operator.frequency(scan.peak)
            turned = frequency * size
            missed = min(1, turned**2 / 60) * scan.off_line + min(1, turned) * scan.ripple
            too_long = (size > 1.5 * longest(frequency)) & (scan.off_line + np.abs(scan.slope) > 0)
            return too_long | (self.operator.course_sizes * size * missed > MISSED_PHASE * options.tolerance)

        end = even_end(time, stop, longest(self.operator.frequency(self.courses.at(time + margin(time, time)))))
        horizon = 1e3 * (end - time) if math.isinf(horizon) else horizon
        if options.step or self.courses.constant:
            return end, self.courses.scan(time, end, horizon)
        end, scan = self.courses.resolved(time, end, horizon, misses)
        self.courses.at(end - margin(time, end))  # refuses a rate that has turned negative
        return end, scan

    def _advance(self, chain: Chain, scan: Scan, size: float, review: bool) -> Tally:
        """Sweep there and back. With L taken a third of a step off the middle, this is Magnus's fourth order."""
        tally, precision = Tally.empty(self.operator.sites), self.precision(size)
        chain.sweep(scan.mean - 2 / 3 * scan.slope, size / 2, precision, tally)
        chain.sweep(scan.mean + 2 / 3 * scan.slope, size / 2, precision, tally, review=review)
        return tally

    def _attempt(
        self, time: float, end: float, horizon: float, scan: Scan, frequency: float
    ) -> tuple[Chain, float, Tally] | None:
        size, middle, control = end - time, (time + end) / 2, self.control
        whole, review = self.chain.copy(), self.chain.sweeps // 2 % REVIEW_EVERY == 0
        chirp = size * float(self.operator.course_sizes @ (np.abs(scan.slope) + scan.off_line))
        is_due = control.is_due(size, frequency, chirp)
        if self.options.step:
            is_due = self.chain.sweeps // 2 % FIXED_PAUSE == 1
        if not is_due:
            tally = self._advance(whole, scan, size, review)
            control.passed_unchecked(frequency)
            return whole, control.error * size**3, tally
        halves, own = self.chain.copy(), self._advance(whole, scan, size, True)
        if not self.options.step:
            whole.environments = []  # so that no more than two sets are alive
        products = (
            own.products + self._advance(halves, self.courses.scan(time, middle, horizon), size / 2, False).products
        )
        tally = self._advance(halves, self.courses.scan(middle, end, horizon), size / 2, True)
        tally.products += products
        # The halves have a quarter of the error. Rounding may differ between machines, so rank 0 decides for all.
        lost = size * self._norm(tally.residuals / tally.sweeps) + self._norm(tally.dropped)
        check = self._group.share(Check(4 / 3 * self._distance(whole, halves), lost, self._lost))
        control.chirp = chirp
        if self.options.step:  # the check only tells the verdict
            control.error = check.error / size**3
            return whole, check.error, own
        return (halves, check.error / 4, tally) if control.accepts(size, frequency, check) else None

    def _norm(self, squares: np.ndarray) -> float:
        return math.sqrt(squares.sum() / (self.operator.sites if self._is_state else 1))

    def _distance(self, first: Chain, second: Chain) -> float:
        ratio = 1.0 if self._is_state else math.exp(min(50.0, second.log_norm - first.log_norm))
        apart = distance(first.arrays, first.in_site_order(), second.in_site_order(), ratio)
        if not self._is_state:
            return apart
        # An error on a few sites of many would vanish in the norm per √site.
        moved = np.abs(one_site_means(self.tensors(first)) - one_site_means(self.tensors(second))).max()
        return max(apart / math.sqrt(self.operator.sites), self.options.weight * float(moved))
