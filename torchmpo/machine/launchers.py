"""How this process was started, as its environment tells: alone, or by torchrun, mpiexec or srun."""

import functools
import logging
import math
import multiprocessing
import os
import re
from typing import NamedTuple

from torchmpo.errors import InputError

RENDEZVOUS = ("RANK", "MASTER_ADDR", "MASTER_PORT")
FIRST_PORT, PORTS = 15000, 10000  # below the range that Linux hands out itself
# The rank on this machine and the number of ranks there, as torchrun, Open MPI and MPICH name them.
LOCAL_NAMES = (
    ("LOCAL_RANK", "LOCAL_WORLD_SIZE"),
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
)

log = logging.getLogger("torchmpo")


class Placement(NamedTuple):
    """This process among those of the job that run on the same machine."""

    rank: int
    size: int


def launcher() -> str | None:
    """Return "torchrun", "mpi" or "srun" if this process is one of several."""
    if "RANK" in os.environ and (size := count("WORLD_SIZE", 0)):
        if size > 1 and (missing := [name for name in RENDEZVOUS if name not in os.environ]):
            raise InputError(
                f"WORLD_SIZE = {size} and RANK are set, but not {' or '.join(missing)}. "
                "Start the job with torchrun, or unset WORLD_SIZE to run alone."
            )
        if size > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
            return "torchrun" if size > 1 else None
    if multiprocessing.parent_process() is not None:  # a worker inherits its parent's variables, but not its rank
        return None
    tasks = count("SLURM_STEP_NUM_TASKS")
    if count("OMPI_COMM_WORLD_SIZE") > 1 or count("PMI_SIZE") > 1 or (tasks > 1 and "PMIX_RANK" in os.environ):
        return "mpi"
    if tasks > 1 and "SLURM_PROCID" in os.environ and not {"PMI_SIZE", "OMPI_COMM_WORLD_SIZE"} & set(os.environ):
        return "srun"
    if os.environ.get("WORLD_SIZE", "1").strip() not in ("", "1"):
        _tell_once(f"WORLD_SIZE = {os.environ['WORLD_SIZE']} is set, but no launcher is at work: running alone.")
    return None


def placement() -> Placement:
    """Return this process's place on its machine."""
    for rank, size in LOCAL_NAMES:
        if rank in os.environ:
            return Placement(count(rank, 0), count(size, count("WORLD_SIZE")))
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # as in 8(x3),4
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))] or [1]
    return Placement(count("SLURM_LOCALID", 0), by_node[min(count("SLURM_NODEID", 0), len(by_node) - 1)])


def slurm_address() -> str:
    """Return where the tasks of a job step meet: its first node, and a port that follows from its numbers."""
    nodes = os.environ.get("SLURM_STEP_NODELIST", "127.0.0.1")
    first = re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).split(",")[0]  # n[03-05,9],m1 begins with n03
    port = FIRST_PORT + (97 * count("SLURM_JOB_ID") + count("SLURM_STEP_ID")) % PORTS
    return f"tcp://{os.environ.get('MASTER_ADDR', first)}:{count('MASTER_PORT', port)}"


def count(name: str, default: int = 1) -> int:
    """Return a variable's whole number, or `default` if it holds none."""
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else default


@functools.cache
def _tell_once(message: str) -> None:
    log.warning(message)


def has_own_gpus() -> bool:
    """Say whether Slurm shows this task only GPUs of its own, as under --gpus-per-task."""
    per_task = os.environ.get("SLURM_TRES_PER_TASK", "") + os.environ.get("SLURM_GPUS_PER_TASK", "")
    return "LOCAL_RANK" not in os.environ and bool(count("SLURM_GPUS_PER_TASK", 0) or "gpu" in per_task)


def ranks_per_gpu(visible: int) -> int:
    """Return how many ranks of this machine use each GPU, given how many this rank sees."""
    return 1 if has_own_gpus() else math.ceil(placement().size / max(1, visible))
