"""The twin of `equations` for the CPU: compiled loops, which fill the tables in place."""

from collections.abc import Sequence

import numpy as np

from torchmpo.machine.clock import check_stop
from torchmpo.machine.jit import compiler
from torchmpo.methods.cumulants.plan import Plan, Strengths

compiled = compiler(fastmath={"reassoc", "contract"}, _nrt=False)  # nothing is allocated, so views need no count
Array = np.ndarray


class Twin:
    """Holds the tables of one model, which each evaluation overwrites."""

    def __init__(self, plan: Plan) -> None:
        self._plan, size, count = plan, plan.size, plan.count
        self._legs, self._classes = (plan.acting.numpy(), plan.sensing.numpy()), [each.numpy() for each in plan.classes]
        self._bases = [
            (each.last.numpy() % size**order).reshape(order, -1)[:, ::size].astype(np.uint32)
            for order, each in enumerate(plan.axes, 1)
        ]
        self._tables, self._blocks, self._sensed = [], [], []
        for order, rows in enumerate(map(len, self._classes), 1):
            extensions = len(plan.outside[order - 1].owners) if order <= len(plan.outside) else 0
            shapes = [(rows,), *[(rows, count, order)] * 2, (extensions, count), (extensions, count + 1)]
            if not extensions:  # no larger set needs these, so one row serves all
                shapes[:3] = [(1, *each[1:]) for each in shapes[:3]]
            ends = np.cumsum(list(map(np.prod, shapes)))
            self._tables.append(table := np.empty((1, ends[-1], size**order)))
            parts = zip(np.split(table[0], ends[:-1]), shapes, strict=True)
            self._blocks.append([each.reshape(*shape, size**order) for each, shape in parts])
            self._sensed.append(np.empty((rows * order, count + 1, size ** (order - 1))))
        self._mean = plan.mean.rows.numpy(), plan.mean.begins.numpy()
        self._outside = [
            (each.parents.numpy(), each.owners.numpy(), each.fields.rows.numpy(), each.fields.begins.numpy())
            for each in plan.outside
        ]
        self._scratch = [  # N and ψ; fresh arrays of this size would cost a page fault for every page
            [np.empty((rows, count, size**order)) for rows in (len(parents) * order, len(begins))]
            for order, (parents, _, _, begins) in enumerate(self._outside, 1)
        ]
        self._strengths: tuple[Strengths | None, list] = None, []

    def write(self, slopes: Sequence[Array], cumulants: Sequence[Array], strengths: Strengths, member: int) -> None:
        """Set dκ/dt of one member of a batch. The lists have one array (rows, pⁿ) for each order."""
        plan, tables, blocks, (acting, sensing) = self._plan, self._tables, self._blocks, self._legs
        own, mean, *couplings = (each[member % len(each)] for each in self._arrays(strengths))
        means, onsite = cumulants[0] @ sensing[:, 0, 1:].T, own.copy()
        _add_mean_field(onsite, means, *self._mean, mean, acting)
        for index, (slope, tensor, (_, acted, coupled, _, _)) in enumerate(zip(slopes, cumulants, blocks, strict=True)):
            sets = self._classes[index], self._bases[index], couplings[index]
            _within(slope, acted, coupled, self._sensed[index], tensor, *sets, onsite, means, acting, sensing)
        for index, (outside, (parents, owners, rows, begins)) in enumerate(
            zip(plan.outside, self._outside, strict=True)
        ):
            (kept, _, _, fields, extended), order = blocks[index], index + 1
            kept[:] = cumulants[index]
            _pick(extended, self._sensed[order], *outside.unfolded.arrays, -1.0)
            members, summed = self._scratch[index]
            _members(members, kept, parents, self._classes[index], self._bases[index], means, sensing)
            for count, outer in enumerate(outside.nested, 1):
                pair = tables[count - 1], blocks[index - count][4].reshape(1, -1, plan.size ** (order - count))
                outer.add_arrays(members.reshape(1, -1, kept.shape[1]), *(pair if 2 * count >= order else pair[::-1]))
            summed[:] = 0
            _outside(summed, slopes[index], extended, members, owners, rows, begins, couplings[len(blocks) + index])
            _pick(fields, summed, *outside.copied.arrays, 1.0)
        for order, products in enumerate(plan.products, 2):
            check_stop()
            for smaller, outer in enumerate(products, 1):
                outer.add_arrays(slopes[order - 1][None], tables[order - smaller - 1], tables[smaller - 1])

    def _arrays(self, strengths: Strengths) -> list[Array]:
        if self._strengths[0] is not strengths:
            tensors = [strengths.onsite, strengths.mean, *strengths.inside, *strengths.outside]
            self._strengths = strengths, [each.contiguous().numpy() for each in tensors]
        return self._strengths[1]


@compiled
def _add_mean_field(onsite: Array, means: Array, rows: Array, begins: Array, couplings: Array, acting: Array) -> None:
    for site in range(len(onsite)):
        for channel in range(len(acting)):
            field = 0.0
            for term in range(begins[site], begins[site + 1] if site + 1 < len(begins) else len(rows)):
                field += couplings[channel, term] * means[rows[term], channel]
            for a in range(acting.shape[1]):
                for b in range(acting.shape[1]):
                    onsite[site, a, b] += field * acting[channel, a, b]


@compiled
def _act(target: Array, source: Array, matrix: Array, bases: Array, stride: int) -> None:
    """Add a superoperator on one axis. `bases` are the entries at which that axis is 0."""
    for a in range(1, len(matrix)):
        if len(bases) == 1:
            target[a - 1] += matrix[a, 0]
        for b in range(1, len(matrix)):
            factor = matrix[a, b]
            if factor != 0:
                there, here = (a - 1) * stride, (b - 1) * stride
                for index in range(len(bases)):
                    target[np.uint32(bases[index] + there)] += factor * source[np.uint32(bases[index] + here)]


@compiled
def _sense(target: Array, source: Array, matrix: Array, bases: Array, stride: int) -> None:
    """Add the first row of a superoperator on one axis."""
    for b in range(1, len(matrix)):
        factor = matrix[0, b]
        if factor != 0:
            here = (b - 1) * stride
            for index in range(len(bases)):
                target[index] += factor * source[np.uint32(bases[index] + here)]


@compiled
def _add(target: Array, factor: float, source: Array) -> None:
    if factor != 0:
        for index in range(len(target)):
            target[index] += factor * source[index]


@compiled
def _within(
    slopes: Array,
    acted: Array,
    coupled: Array,
    sensed: Array,
    cumulants: Array,
    classes: Array,
    bases: Array,
    couplings: Array,
    onsite: Array,
    means: Array,
    acting: Array,
    sensing: Array,
) -> None:
    """Set F, Z, g and h, and the part of the slopes that is linear in each set's own cumulant."""
    order, size, count = classes.shape[1], onsite.shape[1] - 1, len(acting)
    slopes[:], sensed[:] = 0, 0
    for row in range(len(cumulants)):
        slope, own, first, second = slopes[row], cumulants[row], acted[row % len(acted)], coupled[row % len(acted)]
        first[:], second[:] = 0, 0
        for i in range(order):
            _act(slope, own, onsite[classes[row, i]], bases[i], size ** (order - 1 - i))
            for channel in range(count):
                _act(first[channel, i], own, acting[channel], bases[i], size ** (order - 1 - i))
                near = 0.0
                for k in range(order):
                    near += couplings[row, channel, i, k] * means[classes[row, k], channel]
                    _add(second[channel, k], couplings[row, channel, i, k], first[channel, i])
                _add(slope, -near, first[channel, i])
        for k in range(order if order > 1 else 0):
            for channel in range(count):
                axis = sensing[channel], bases[k], size ** (order - 1 - k)
                _act(slope, second[channel, k], *axis)
                _sense(sensed[row * order + k, channel], own, *axis)
                _sense(sensed[row * order + k, count], second[channel, k], *axis)


@compiled
def _pick(target: Array, table: Array, rows: Array, which: Array, offsets: Array, sign: float) -> None:
    for row in range(len(rows)):
        for k in range(table.shape[1]):
            there, here, entries = target[row, k], table[rows[row], k], offsets[which[row]]
            for index in range(len(entries)):
                there[index] = sign * here[np.uint32(entries[index])]


@compiled
def _members(
    members: Array, cumulants: Array, parents: Array, classes: Array, bases: Array, means: Array, sensing: Array
) -> None:
    """Set the part of N that is linear in the parent's cumulant."""
    order, size = classes.shape[1], sensing.shape[1] - 1
    members[:] = 0
    for index, row in enumerate(parents):
        for k in range(order):
            for channel in range(len(sensing)):
                target = members[index * order + k, channel]
                _add(target, -means[classes[row, k], channel], cumulants[row])
                _act(target, cumulants[row], sensing[channel], bases[k], size ** (order - 1 - k))


@compiled
def _outside(
    summed: Array,
    slopes: Array,
    extended: Array,
    members: Array,
    owners: Array,
    rows: Array,
    begins: Array,
    couplings: Array,
) -> None:
    """Sum ψ, and add h to the slopes. `extended` has −g and −h."""
    count, width = members.shape[1:]
    for row in range(len(owners)):
        for index in range(width):
            slopes[owners[row], index] -= extended[row, count, index]
    for target in range(len(begins)):
        for channel in range(count):
            for term in range(begins[target], begins[target + 1] if target + 1 < len(begins) else len(rows)):
                source, factor = np.uint32(rows[term]), couplings[channel, term]
                if source < len(extended):
                    for index in range(width):
                        summed[target, channel, index] -= factor * extended[source, channel, index]
                else:
                    for index in range(width):
                        summed[target, channel, index] += factor * members[source - len(extended), channel, index]
