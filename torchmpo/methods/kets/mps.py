"""Projector splitting on a ket."""

from dataclasses import replace

import numpy as np

from torchmpo.methods.base import FIRST_BOND, Bounds, Method
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.levels import is_mixed
from torchmpo.model.timeline import Timeline
from torchmpo.problem import Problem
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.path import best_path, cross_sections
from torchmpo.splitting.sweep import Swept
from torchmpo.state import trains
from torchmpo.state.kets import Ket
from torchmpo.state.starts import Start, given_ket

GAIN = 0.25  # what a ket loses is nearly orthogonal to it, and so moves observables less than an MPO's loss does


class KetSplitting(Method, SweepStepper):
    """Sweeps along a ket under −iH, less half the jumps' a†a if there are any. The ket keeps the norm 1."""

    name, choice, forms = "ket", "by projector splitting", (Ket,)
    batches_on: tuple[str, ...] = ("cuda",)
    terms_type = KetTerms

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        ket = given_ket(problem.model, problem.start)
        found, path = trains.compressed(ket.tensors, size or ket.bond_dim), ket.path
        if max(each.shape[2] for each in found.chain) == 1 and (best := best_path(problem.model, True)) is not None:
            found, path = found._replace(chain=[found.chain[place] for place in np.argsort(path)[best]]), best
        return Start(Ket(ket.lattice, found.chain, path, size or ket.bond_dim), found.largest_loss)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        model = problem.model
        if is_mixed(model):
            chain = cls.start(problem, None, None, None).state.tensors
            return Bounds(FIRST_BOND, 1, max(trains.exact_bonds(list(map(len, chain)))))
        return Bounds(FIRST_BOND, 1, model.local_dim ** min(model.lattice.sites // 2, 20))

    def compile(self, state: Ket) -> None:
        self.path, self.terms = state.path, self.terms_type(self.model, state.path)
        SweepStepper.__init__(
            self, self.terms, Timeline(self.model, self.terms.coefficients), self.stepping, self.device
        )
        self.bond_gain = GAIN / cross_sections(self.model, self.terms)

    def init(self, state: Ket) -> Framed:
        return Framed(**self.begun(state.tensors, np.zeros((self.terms.sites, max(self.terms.sizes)))))

    def restarted(self, carry: Framed, state: Ket) -> Framed:
        return replace(carry, **self.begun(state.tensors, carry.means))

    def state(self, carry: Framed) -> Ket:
        tensors = self.unpadded(carry) if carry.train.sweeps else carry.train.in_site_order()
        return Ket(self.lattice, tensors, self.path, self.bond_dim)

    def repeated(self, carry: Framed, count: int) -> Framed:  # type: ignore[override]
        return SweepStepper.repeated(self, carry, count)

    def members(self, carry: Framed, are_read: bool) -> list[Framed]:
        train = carry.train
        residuals = np.broadcast_to(train.residuals, (*train.batch, self.terms.sites + 1))
        if not are_read:
            return [replace(carry, train=replace(train, residuals=each)) for each in residuals]
        whole, shapes = (
            trains.padded(train.in_site_order(), self.device).cpu(),
            [each.shape for each in train.in_site_order()],
        )
        kets = (
            [each[:, : shape[-2], : shape[-1]] for each, shape in zip(own, shapes, strict=True)]
            for own in whole.unbind(1)
        )
        return [
            replace(carry, train=replace(Swept.of(ket), residuals=own))
            for ket, own in zip(kets, residuals, strict=True)
        ]

    def memory(self) -> float:
        sites, size = self.terms.sites, max(self.terms.sizes)
        bond, channels = min(self.bond_dim, size ** min(sites // 2, 20)), self.operator.most_channels + 1
        return 16.0 * bond**2 * (sites * (6 * size + 1.5 * channels) + size * (50 + 4 * channels))
