import os
import sys

import matplotlib
import pytest
import torch

matplotlib.use("agg")
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the commands that the tests start
os.environ |= {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "shm",
}
pytest.register_assert_rewrite("oracles")

SMALL_RUN = """
[lattice]
shape = [6]

[[hamiltonian]]
op = "x"
strength = 0.5

[[hamiltonian]]
op = ["z", "z"]
strength = -1.0
alpha = 3

[[jump]]
op = "-"
rate = 1.0

[initial]
state = "-y"

[evolve]
t_end = 0.4
save_every = 0.1
bond_dim = 4
seed = 0
"""


@pytest.fixture
def run_file(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(SMALL_RUN)
    return path
