"""Run under a stock Lightning `Trainer`. Importing this module imports Lightning, which takes seconds."""

import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from torchmpo.driver import drive, warn_about
from torchmpo.errors import InputError
from torchmpo.files.board import Board, time_unit
from torchmpo.files.storage import FORMAT_VERSION, current_format, plain
from torchmpo.machine import launchers
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import current_group
from torchmpo.methods.choice import named, warn_if_unsampled
from torchmpo.methods.module.method import options_for_module
from torchmpo.methods.tdvp import TDVP
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.problem import Problem, require_same
from torchmpo.runs.resolving import settled_options
from torchmpo.runs.result import Result, result_from, state_of
from torchmpo.runs.run import Run
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import Row, flat
from torchmpo.state.module import ModuleState, as_state
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import Start, starting_state

__all__ = ["TDVPModule", "trainer_options"]


class TDVPModule(pl.LightningModule):
    """Evolves `start` through `times`, with the arguments of `evolve()`. The trainer chooses the device.

    A batch is one step and an epoch one save interval, after which the row is logged. The trainer stops at the
    last time; give it `max_epochs=-1`. `result` holds the run so far.

    >>> import torchmpo as tm
    >>> module = TDVPModule(tm.models.competing_ising(tm.Ring(8)), "-y", [0, 0.1], bond_dim=2)
    """

    state: Any

    def __init__(
        self,
        model: Lindbladian,
        start: Any,
        times: Any,
        *,
        bond_dim: int | None = None,
        unit_cell: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._forget()
        checked, given = RunOptions.of(bond_dim=bond_dim, unit_cell=unit_cell, **options), as_state(start, model)
        if isinstance(own := state_of(given), ModuleState):
            self.model, self._begun, self.state = model, Start(own), own.module
            self._problem = Problem.of(model, given, times, options_for_module(checked))
            return
        start = given
        if (
            checked.numerics.method != "auto" and PeriodicMPO not in named(checked.numerics).forms
        ) or not model.lattice.is_finite:
            raise InputError(
                "TDVPModule trains a PeriodicMPO. For kets, whole states and infinite lattices use evolve."
            )
        if checked.accuracy is not None or (bond_dim is None and not isinstance(start, PeriodicMPO | Result)):
            # A trainer cannot change the shape of its parameters, so the settings are found beforehand.
            estimator = checked.numerics.estimator.replace("auto", "contraction")  # which keeps the state an MPO
            numerics = replace(checked.numerics, estimator=estimator)
            trial = Run(model, start, times, replace(checked, numerics=numerics, observables=None))
            checked = settled_options(checked, warn_about(drive(trial, progress=False)))
        cell = model.lattice.sites if checked.numerics.method == "splitting" else checked.unit_cell
        self.model, self._begun = model, starting_state(model, state_of(start), checked.bond_dim, cell)
        self.state, self._problem = self._begun.state, Problem.of(model, start, times, checked)

    def _forget(self) -> None:
        self._simulation: Simulation | None = None
        self._record: dict[str, Any] | None = None
        self._row: Row | None = None
        self._boards: list[Board] = []

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Any:
        """Return a module with the saved `result`. To go on from it, give the arguments of the first call too."""
        if arguments or keywords.keys() - {"map_location", "strict", "weights_only"}:
            return super().load_from_checkpoint(checkpoint_path, *arguments, **keywords)
        module, saved = cls.__new__(cls), torch.load(checkpoint_path, "cpu", weights_only=True)
        pl.LightningModule.__init__(module)
        module._forget()
        module._record = current_format(saved["torchmpo"], "The checkpoint")["record"]
        module.state = module.result.state
        return module

    @property
    def simulation(self) -> Simulation:
        if self._simulation is None:
            raise InputError("The module has not run yet: pass it to Trainer.fit.")
        return self._simulation

    @property
    def result(self) -> Result:
        if self._record is None:
            return self.simulation.result()
        result = result_from(self._record)
        if isinstance(result.state, ModuleState) and isinstance(getattr(self, "state", None), torch.nn.Module):
            result.state.use(self.state)
        return result

    def setup(self, stage: str) -> None:
        if not hasattr(self, "model"):
            raise InputError("To go on from a checkpoint, give the model, the start and the times again.")
        if current_group().rank > 0 and self.trainer.world_size == 1:
            # Under mpiexec with one device, every process believes that it is rank 0, and would write.
            self.trainer.loggers = []
            kept = [each for each in self.trainer.callbacks if not isinstance(each, Checkpoint | ProgressBar)]  # type: ignore[attr-defined]
            self.trainer.callbacks = kept  # type: ignore[attr-defined]

    def configure_optimizers(self) -> TDVP:
        if self._simulation is None or self._record is not None:
            numerics = self._problem.options.numerics
            begun = self._begun
            if isinstance(begun.state, ModuleState):  # the trainer has moved the module, and may have loaded it
                begun = Start(ModuleState.of(self.state, self.model))
            self._simulation = Simulation(self._problem, begun, numerics)
            self._optimizer = TDVP.around(self._simulation.solver, self.state)
            warn_if_unsampled(numerics, self._optimizer.method.name, stacklevel=1)
        return self._optimizer

    def train_dataloader(self) -> Any:
        return _Endless()

    def on_train_start(self) -> None:
        if self._record is not None:
            self.simulation.restore(self._record)
        self._record = None
        for logger in self.loggers:
            logger.log_hyperparams(self.simulation.settings())
        unit = time_unit(self._problem.times, self._problem.t_start)
        writers = [each.experiment for each in self.loggers if isinstance(each, TensorBoardLogger)]
        self._boards = [Board(each, self.simulation, unit) for each in writers if self.trainer.is_global_zero]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        self.trainer.should_stop |= self.simulation.finished
        return -1 if self._row is not None or self.simulation.finished else None  # −1 ends the epoch

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._row = self.simulation.advance(self.optimizers().step)  # type: ignore[union-attr]
        self._optimizer.write_state()  # a gate or a search may have moved it without a step
        for board in self._boards:  # with the tags and the time axis of a run folder
            board.add(*([flat(self._row)] if self._row else []))
        if (report := self.simulation.report) is not None:
            self.log_dict({"step_size": report.step_size, "residual": report.residual}, batch_size=1)

    def on_train_epoch_end(self) -> None:
        for name, value in flat(self._row or {}).items():
            self.log(
                name,
                torch.tensor(value, device=self.device),
                prog_bar=name in ("t", "mz"),
                sync_dist=True,
                batch_size=1,
            )
        self._row = None
        self.trainer.should_stop |= self.simulation.finished

    def on_train_end(self) -> None:
        warn_about(self.result)
        if not self.simulation.finished:
            self.print(f"The trainer's limit stopped the run at t = {self._optimizer.time:g}, before its end.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = self.simulation.record()
        problem = {"problem": self._problem.digest(record["time"]), "until": record["time"]}
        checkpoint["torchmpo"] = plain({"format_version": FORMAT_VERSION, "record": record, **problem})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        content = current_format(checkpoint["torchmpo"], "The checkpoint")
        require_same(content["problem"], self._problem.digest(content["until"]))
        self._record = content["record"]


class _Endless:
    def __iter__(self) -> Iterator[int]:
        return itertools.count()


def trainer_options() -> dict[str, Any]:
    """Return the `Trainer` arguments that fit how this script was started: alone, by torchrun, mpiexec or srun.

    >>> trainer_options()["max_epochs"]
    -1
    """
    gpus, neighbours = torch.cuda.device_count(), launchers.placement().size
    options: dict[str, Any] = {"accelerator": "cuda" if gpus else "cpu", "max_epochs": -1}
    if launchers.launcher() == "torchrun":
        nodes = launchers.count("WORLD_SIZE") // neighbours
        accelerator = "cuda" if gpus >= neighbours else "cpu"  # Lightning wants a GPU for each rank
        return options | {"accelerator": accelerator, "strategy": "ddp", "devices": neighbours, "num_nodes": nodes}
    if "SLURM_NTASKS" in os.environ:  # Lightning would take the tasks for its own, and refuse their number
        options["plugins"] = [LightningEnvironment()]
    return options | {"devices": [choose_device().index] if gpus else 1}
