"""The motion of the cumulants under the terms on one and two sites.

With ρ = exp K as a polynomial in the sites' operators, dK/dt = exp(−K) L exp(K) has connected terms only. For a set S,

    dκ_S = Σ_{i∈S} (O_i + mean field) κ_S + Σ_{k∈S} A_k Z_k(S) + Σ_{k∉S} h_k(S)
           + Σ_{A∪U=S} Σ_{i∈A} [F_i(A) ⊗ ψ_i(U) − Z_i(A) ⊗ g_i(U) − κ_A ⊗ h_i(U)],

summed over the channels. Here F_i(A) = C_i κ_A and Z_k(A) = Σ_{i∈A} J_ik F_i(A). For a site k outside U, g_k(U) is the
first row of A_k on κ_{U∪k}, and h_k(U) the same on Z_k(U∪k). The cumulant of U with the field on i is
ψ_i(U) = Σ_{k∉U} J_ik g_k(U) + Σ_{k∈U} J_ik N_k(U), with N_k(U) = A_k κ_U − Σ_{k∈B⊆U} κ_B ⊗ g_k(U∖B).
"""

import torch
from torch import Tensor

from torchmpo.machine.clock import check_stop
from torchmpo.methods.cumulants.plan import Axes, Plan, Strengths


def slopes_of(plan: Plan, cumulants: list[Tensor], strengths: Strengths) -> list[Tensor]:
    """Return dκ/dt. The lists have one tensor (batch, rows, pⁿ) for each order."""
    size, count, batch, acting, sensing = plan.size, plan.count, len(cumulants[0]), plan.acting, plan.sensing
    means = cumulants[0] @ sensing[:, 0, 1:].T  # (batch, classes, channels)
    onsite = strengths.onsite
    if count:
        onsite = onsite + torch.tensordot(plan.mean(means[..., None], strengths.mean)[..., 0], acting, 1)
    slopes = [onsite[..., 1:, 0] + (onsite[..., 1:, 1:] * cumulants[0][:, :, None]).sum(3)]
    single = acting[:, 1:, 0] + torch.tensordot(cumulants[0], acting[:, 1:, 1:], ([2], [2]))
    own, sensed = [[single, torch.zeros_like(single)]], []
    lasts = [cumulants[0][:, :, None, None]]
    for order, (tensor, axes, classes) in enumerate(zip(cumulants, plan.axes, plan.classes, strict=True), 1):
        if order == 1:
            continue
        rows, inside = tensor.shape[1], strengths.inside[order - 1]
        last = tensor.index_select(2, axes.last % size**order).view(batch, rows, order, -1, size)
        matrices = onsite[..., 1:, 1:][:, classes]
        if count:
            near = (inside * means[:, classes].mT[:, :, :, None]).sum(4).mT  # of the mean field, from within
            matrices = matrices - torch.tensordot(near, acting[:, 1:, 1:], 1)
        change = last @ matrices.mT
        if count:
            acted = _restored(last, acting[:, 1:, 1:], axes)
            coupled = (inside.mT @ acted.view(batch, rows, count, order, -1)).flatten(3)
            turned = coupled.index_select(3, axes.last).view(batch, rows, count, -1, size).transpose(2, 3)
            both = (turned.flatten(3) @ sensing[:, :, 1:].mT.flatten(0, 1)).view(batch, rows, order, -1, size + 1)
            change = change + both[..., 1:]
            sensed.append(torch.cat([last @ sensing[:, 0, 1:].T, both[..., :1]], 4).flatten(1, 2).mT)
            own.append([acted, coupled])
        lasts.append(last)
        slopes.append(change.flatten(2).index_select(2, axes.back).view(batch, rows, order, -1).sum(2))
    tables, extended = [], list[Tensor]()
    for order, (outside, tensor) in enumerate(zip(plan.outside, cumulants, strict=False), 1):
        extended.append(outside.unfolded(sensed[order - 1]))  # g for each channel, then h
        slopes[order - 1] = slopes[order - 1].index_add(1, outside.owners, extended[-1][:, :, count])
        extended[-1] = -extended[-1]
        members = _members(plan, order, cumulants, lasts[order - 1], means, extended)
        fields = outside.fields(torch.cat([-extended[-1][:, :, :count], members], 1), strengths.outside[order - 1])
        blocks = [tensor, *own[order - 1], outside.copied(fields), extended[-1]]
        tables.append(torch.cat([each.reshape(batch, -1, size**order) for each in blocks], 1))
    for order, products in enumerate(plan.products, 2):
        check_stop()
        for smaller, outer in enumerate(products, 1):
            outer.add_to(slopes[order - 1], tables[order - smaller - 1], tables[smaller - 1])
    return slopes


def _members(
    plan: Plan, order: int, cumulants: list[Tensor], last: Tensor, means: Tensor, extended: list[Tensor]
) -> Tensor:
    """Return N for each member of each parent: (batch, parents · n, channels, pⁿ). `extended` has −g."""
    parents, sensing, batch = plan.outside[order - 1].parents, plan.sensing, len(last)
    total = _restored(last[:, parents], sensing[:, 1:, 1:], plan.axes[order - 1])
    total = total.unflatten(3, (order, -1)).transpose(2, 3)
    total = total - means[:, plan.classes[order - 1][parents], :, None] * cumulants[order - 1][:, parents, None, None]
    total = (total + sensing[:, 1:, 0] if order == 1 else total).reshape(batch, -1, plan.size**order).contiguous()
    for count, outer in enumerate(plan.outside[order - 1].nested, 1):
        pair = cumulants[count - 1], extended[order - count - 1].flatten(1, 2)
        outer.add_to(total, *(pair if 2 * count >= order else pair[::-1]))
    return total.unflatten(1, (-1, plan.count))


def _restored(last: Tensor, matrices: Tensor, axes: Axes) -> Tensor:
    """Apply each matrix on each site, and put the axes back: (batch, rows, channels, n pⁿ)."""
    acted = (last.flatten(2, 3) @ matrices.flatten(0, 1).T).unflatten(3, (len(matrices), -1))
    return acted.transpose(2, 3).flatten(3).index_select(3, axes.back)
