"""The local estimator ⟨x|L|ρ⟩/⟨x|ρ⟩ of the interactions, contracted directly (Supplementary Note 1 B).

One-site terms need no estimator: they lie in the tangent space, and contribute Δ · (L₁ A).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmpo.estimators.sampling.products import Amplitudes, Factors, Products
from torchmpo.model.generator import Generator, String
from torchmpo.state.transfer import apply_onsite

NEGLIGIBLE = 1e-5  # of the largest coupling: the summed size of the connected terms that a long ring leaves out
STRONG = 0.2  # of the largest coupling


class LocalEstimator:
    """Evaluates the pair terms and strings of a generator, given in the sampling basis, on batches of samples.

    A pair term is a product of two one-site ratios if either leg is diagonal, or if the legs lie further apart
    than `reach` on a ring that has forgotten by then. These products are summed as one convolution. The other
    pairs are contracted in one pass, which carries the first legs along at a cost linear in the range.
    """

    def __init__(self, amplitudes: Amplitudes, generator: Generator, reach: int | None = None) -> None:
        """The work is planned on the host, so a generator that is there already keeps no device waiting."""
        self.amplitudes, device, generator = amplitudes, amplitudes.device, generator.on_host
        generator, diagonal = (generator, 0) if amplitudes.compiled else _diagonal_first(generator)
        self.generator = generator.to(device)
        self.acted = apply_onsite(self.generator.channels, amplitudes.matrices[:, None])  # (D, channels, q, χ, χ)
        near = generator.couplings[:, :reach, diagonal:, diagonal:]
        sizes = near.abs().flatten(2).amax(dim=(0, 2)) if near.numel() else near.new_zeros(0).real
        needed = (sizes > 1e-14 * generator.couplings.abs().max()).nonzero() if len(sizes) else sizes
        self.window = int(needed.max()) + 1 if len(needed) else 0
        far = generator.couplings.clone()
        far[:, : self.window, diagonal:, diagonal:] = 0
        self.kernel = _convolution_kernel(far, generator.sites).to(device) if far.any() else None
        if self.window:
            self.opening = Factors(self.acted[:, diagonal:].permute(0, 2, 3, 1, 4).flatten(3))
            self.closing = Factors(self.acted[:, diagonal:].permute(0, 2, 4, 1, 3).flatten(3))
            self.weights = self._slot_weights(near[:, : self.window]).to(device)

    @property
    def copies(self) -> float:
        """The memory that `evaluate` and the derivatives take, in units of one set of partial products."""
        size, channels = self.amplitudes.matrices.shape[1], len(self.generator.channels)
        carried = 4 * channels * (1 if self._folds else self.window / self.generator.sites)
        return 6 + 2 * size / self.amplitudes.rank + carried

    def evaluate(self, states: Tensor) -> tuple[Products, Tensor, Tensor]:
        """Return the partial products of configurations (N, n), their scaled rights, and the estimator (n,)."""
        products = self.amplitudes.products(states)
        rights = products.scaled_rights()
        values = rights.new_zeros(rights.shape[1])
        if self.kernel is not None:
            values += self.convolved(self._ratios(products, rights))
        if self.window:
            values += (self._in_segments if self._folds else self._contracted)(products, rights)
        for string, host in zip(self.generator.strings, self.generator.on_host.strings, strict=True):
            values += self._string(string, host, products)
        return products, rights, values

    def convolved(self, ratios: Tensor) -> Tensor:
        """Return the sum of the pair terms that factorise, from the one-site ratios (n, N, channels)."""
        if self.kernel is None:
            return ratios.new_zeros(len(ratios))
        cells = ratios.view(len(ratios), self.generator.sites // self.generator.cell, -1).transpose(1, 2)
        if ratios.is_complex():
            return torch.einsum("nlk,lmk,nmk->n", torch.fft.ifft(cells), self.kernel, torch.fft.fft(cells))
        modes = torch.fft.rfft(cells)
        kernel = self.kernel[..., : modes.shape[2]]
        partners = sum((kernel[:, leg] * modes[:, leg, None] for leg in range(len(kernel))), torch.zeros_like(modes))
        return (cells * torch.fft.irfft(partners, cells.shape[2])).sum(dim=(1, 2))

    def _ratios(self, products: Products, rights: Tensor) -> Tensor:
        """Return ⟨x|O_j|ρ⟩/⟨x|ρ⟩ for each site and channel: (n, N, channels)."""
        changed = self.amplitudes.all_alternatives(products.lefts[:-1], rights).transpose(0, 1)
        return (self.generator.channels.transpose(0, 1)[products.states.T] * changed[:, :, None]).sum(3)

    def _slot_weights(self, near: Tensor) -> Tensor:
        """Return the coupling of each carried first leg to site j: (N, slots, channels, channels).

        The leg from site i takes the slot i mod window. Full products cannot pass the seam of a ring, so there
        the legs of the first sites stay in a second set of slots, to meet the last sites the long way round.
        """
        sites, cell, window = self.generator.sites, self.generator.cell, self.window
        site, slot = torch.arange(sites, device=near.device)[:, None], torch.arange(window, device=near.device)
        self.first = -window if self.amplitudes.memory else 0
        distance = (site - self.first - slot - 1) % window + 1
        weights = near[(site - distance) % cell, distance - 1] * (site - distance >= self.first)[..., None, None]
        if self.amplitudes.memory is not None:
            return weights
        distance = sites - site + slot
        across = near[site % cell, distance.clamp_max(window) - 1].mT * (distance <= window)[..., None, None]
        return torch.cat([weights, across], dim=1)

    @property
    def _folds(self) -> bool:
        return self.amplitudes.scans and bool(self.amplitudes.memory)

    def _in_segments(self, products: Products, rights: Tensor) -> Tensor:
        """Cut a long ring into segments, which pass as further samples. Each has the sites before it at its end."""
        (sites, count), window, cell = products.states.shape, self.window, self.generator.cell
        length, lead = cell * math.ceil(window / cell), torch.arange(-window, 0, device=rights.device)
        places = torch.cat([torch.arange(length, device=rights.device), lead])[:, None]
        places = places + torch.arange(0, sites, length, device=rights.device)
        states, lefts, scales, rights = (
            each[places % sites].flatten(1, 2) for each in (products.states, products.lefts, products.scales, rights)
        )
        rights = (rights.unflatten(1, (-1, count)) * (places < sites)[..., None, None, None]).flatten(1, 2)
        return self._contracted(Products(states, lefts, rights, scales), rights[:length]).view(-1, count).sum(0)

    def _contracted(self, products: Products, rights: Tensor) -> Tensor:
        sites, count, rank, bond = rights.shape
        window, (slots, channels) = self.window, self.weights.shape[1:3]
        carried = rights.new_zeros(count, slots, channels, rank, bond)
        spare = torch.zeros_like(carried)
        values = rights.new_zeros(count)
        forward, filled = self.amplitudes.forward, 0
        for site in range(self.first, sites):
            states = products.states[site]
            if filled and site >= 0:
                closers = self.closing.times(rights[site], site, states).view(count, rank, channels, bond)
                closers = closers.transpose(1, 2).reshape(count, channels, -1)
                overlaps = torch.bmm(closers, carried[:, :filled].view(count, filled * channels, -1).mT)
                values.addmv_(overlaps.view(count, -1), self.weights[site, :filled].permute(2, 0, 1).flatten())
            if site == sites - 1:
                break
            if filled:
                matrices = forward.matrices[site % self.generator.cell].index_select(0, states)
                rows = carried[:, :filled].view(count, -1, bond)
                if filled == slots:
                    torch.bmm(rows, products.divided(matrices, site), out=spare.view(count, -1, bond))
                    carried, spare = spare, carried
                else:
                    rows.copy_(torch.bmm(rows, products.divided(matrices, site)))
            opened = products.divided(
                self.opening.times(products.lefts[site % len(products.states)], site, states), site
            )
            carried[:, (site - self.first) % window] = opened.view(count, rank, channels, bond).transpose(1, 2)
            filled = max(filled, min(site - self.first + 1, window))
            if slots > window == site + 1:
                carried[:, window:], filled = carried[:, :window], slots
        return values

    def _string(self, string: String, host: String, products: Products) -> Tensor:
        sites, cell = self.generator.sites, self.generator.cell
        matrices = self.amplitudes.matrices
        acted = [apply_onsite(string.factors[:, leg], matrices[:, None]) for leg in range(len(string.offsets))]
        weights = host.weights.tolist()
        values = matrices.new_zeros(products.states.shape[1])
        for start in (start for start in range(sites) if weights[start % cell]):
            legs = {start + offset: leg for leg, offset in enumerate(string.offsets)}
            if self.amplitudes.memory is None:
                legs = {site % sites: leg for site, leg in legs.items()}
            rows = products.lefts[min(legs)][None]
            for site in range(min(legs), max(legs) + 1):
                choices = acted[legs[site]][site % cell] if site in legs else matrices[site % cell][None]
                rows = products.divided(rows @ choices[:, products.states[site % sites]], site)
            values += weights[start % cell] * (rows * products.rights[max(legs) % sites + 1]).sum(dim=(0, 2, 3))
        return values


def connected_reach(amplitudes: Amplitudes, generator: Generator, states: Tensor) -> int | None:
    """Return the distance beyond which the pair terms of a long ring factorise, from a few samples."""
    generator = generator.on_host
    if not amplitudes.memory or not generator.couplings.any():
        return None
    products, depth, found = amplitudes.products(states), min(generator.reach, amplitudes.memory), []
    acted = apply_onsite(generator.channels.to(amplitudes.device), amplitudes.matrices[:, None])
    opening, closing = Factors(acted.permute(0, 2, 3, 1, 4).flatten(3)), products.scaled_rights()
    for start in range(generator.cell):
        rows = opening.times(products.lefts[start], start, states[start]).view(states.shape[1], len(acted[0]), -1)
        rows = products.divided(rows, start)
        carried = [rows - (rows * products.rights[start + 1]).sum(2, keepdim=True) * products.lefts[start + 1]]
        for site in range(start + 1, start + depth):
            rows = amplitudes.forward.times(carried[-1], site, states[site % amplitudes.sites])
            carried.append(products.divided(rows, site))
        places = torch.arange(start + 1, start + depth + 1, device=states.device)
        ends = torch.einsum(
            "rxab,rnb->rnax", amplitudes.matrices[places % generator.cell], closing[places % amplitudes.sites, :, 0]
        )
        found.append((torch.stack(carried) @ ends).abs().square().mean(dim=(1, 2, 3)).sqrt())
    sizes = generator.couplings.abs().amax(dim=(2, 3))[:, :depth] * torch.stack(found).cpu()
    beyond = sizes.amax(0).flip(0).cumsum(0) / generator.couplings.abs().max()
    # Correlations grow during the step: hence the margin, and strong couplings are contracted in any case.
    strong = sum(share > STRONG for share in generator.remaining[:depth])
    return max(int((beyond > NEGLIGIBLE).sum()) + 2, strong)


def _diagonal_first(generator: Generator) -> tuple[Generator, int]:
    """Rotate the channels so that the diagonal ones come first, and count those."""
    channels = generator.channels
    if not len(channels):
        return generator, 0
    off_diagonal = (channels - torch.diag_embed(channels.diagonal(dim1=1, dim2=2))).flatten(1)
    values, rotation = torch.linalg.eigh((off_diagonal @ off_diagonal.mH).real.double())
    diagonal = int((values < 100 * torch.finfo(channels.dtype).eps).sum())
    if not diagonal:
        return generator, 0
    rotation = rotation.to(channels.dtype)
    couplings = rotation.T @ generator.couplings @ rotation
    couplings = couplings * (couplings.abs() > 10 * torch.finfo(channels.dtype).eps * couplings.abs().max())
    return replace(generator, channels=torch.tensordot(rotation.T, channels, 1), couplings=couplings), diagonal


def _convolution_kernel(couplings: Tensor, sites: int) -> Tensor:
    """Return the couplings between cells in Fourier space: (D · channels, D · channels, N/D)."""
    cell, reach, count, _ = couplings.shape
    first = torch.arange(cell, device=couplings.device)[:, None]
    second = (first + torch.arange(1, reach + 1, device=couplings.device)) % sites
    kernel = couplings.new_zeros(sites // cell, cell, count, cell, count)
    kernel[second // cell, first, :, second % cell] = couplings
    return torch.fft.ifft(kernel.view(sites // cell, cell * count, -1).permute(1, 2, 0), norm="forward")
