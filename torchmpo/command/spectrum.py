"""The spectrum of the steady state in a run folder."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmpo import limits, plots
from torchmpo.api import load
from torchmpo.errors import InputError, integer
from torchmpo.files import runfile, storage
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.response.spectra import spectrum
from torchmpo.state.products import Operator, fourier_mode


class Source(NamedTuple):
    """The operator B: `op` on one site, or its Fourier mode."""

    op: str
    site: int | None
    wave_vector: Sequence[float] | None

    def on(self, model: Lindbladian) -> Operator:
        lattice = model.lattice
        wave = self.wave_vector or [0.0] * lattice.positions.shape[1]
        given = fourier_mode(lattice, self.op, wave) if self.site is None else {self.site: self.op}
        return Operator.of(given, lattice.sites, model.local_dim)


def write(path: Path, source: Source, span: Sequence[float], points: int, **options: Any) -> None:
    """Write S(ω) of ⟨B†(τ) B(0)⟩. A run that has not reached its steady state is first taken there."""
    config = storage.read_json(path / "run.json")["config"]
    if config is None:
        raise InputError(f"A Python script made {path}, so its model is not there. Use torchmpo.spectrum.")
    model, result = runfile.build_model(config), load(path)
    omegas, b = np.linspace(span[0], span[1], integer("points", points, 2, limits.POINTS)), source.on(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = spectrum(model, result, omegas, b.adjoint(), b, period=result.settings.get("period"), **options)
    if current_group().rank == 0:
        rows = np.column_stack([omegas, values]).tolist()
        storage.write_whole(path / "spectrum.csv", storage.csv_lines([["omega", "spectrum"], *rows]))
        plots.lines(["$S(ω)$"], "$ω$", {"": (omegas.tolist(), {"$S(ω)$": values})}, path / "spectrum.png")
        print(f"Table: {path / 'spectrum.csv'}\nPlot:  {path / 'spectrum.png'}")
        for each in caught:
            print(f"warning: {each.message}", file=sys.stderr)
