import pytest
from conftest import SMALL_RUN

import torchmpo as tm
from torchmpo.command.single import run_of
from torchmpo.files import runfile
from torchmpo.model.fingerprint import fingerprint


def read(tmp_path, content, *overrides):
    path = tmp_path / "mon modèle 1.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return run_of(runfile.read_config(path, overrides)).simulation


def essence(simulation):
    digests = list(fingerprint(simulation.model).values())
    return digests, simulation.state.tensors.tolist(), simulation.times, simulation.settings()


VARIANTS = {
    "byte-order mark": SMALL_RUN.encode("utf-8-sig"),
    "utf-16": SMALL_RUN.encode("utf-16"),
    "utf-16 without a mark": SMALL_RUN.encode("utf-16-be"),
    "code page": ("# Szymańska, “décroissance”".encode("cp1250") + SMALL_RUN.encode()),
    "crlf": SMALL_RUN.replace("\n", "\r\n"),
    "cr": SMALL_RUN.replace("\n", "\r"),
    "capitals": SMALL_RUN.replace('"x"', '"X"').replace('"z"', '"Z"').replace("[evolve]", "[Evolve]"),
    "spaces": SMALL_RUN.replace('"-y"', '" - y "').replace(" = ", "\u00a0=\t"),
    "typographic minus": SMALL_RUN.replace("-", "−"),
    "integers": SMALL_RUN.replace("1.0", "1").replace("bond_dim = 4", "bond_dim = 4.0"),
    "bare shape": SMALL_RUN.replace("[6]", "6"),
    "matrix": SMALL_RUN.replace('"x"', '[[0, 1], ["1+0j", 0]]'),
    "single table": SMALL_RUN.replace("[[jump]]", "[jump]"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it(tmp_path, name):
    assert essence(read(tmp_path, VARIANTS[name])) == essence(read(tmp_path, SMALL_RUN))


def test_an_infinite_exponent_means_nearest_neighbours(tmp_path):
    infinite, absent = (read(tmp_path, SMALL_RUN.replace("alpha = 3", line)) for line in ("alpha = inf", ""))
    assert essence(infinite) == essence(absent)


@pytest.mark.parametrize(("old", "new", "message"), [
    ("0.5", "0,5", "line 7: strength = 0,5\nIt seems to have a decimal comma"),
    ('"-y"', "“-y”", "line 19: .*\nIt has curly quotes"),
    ("0.5", "__import__('os').getcwd()", "line 7: .*\n.*not evaluated"),
    ("0.5", "\"__import__('os').getcwd()\"", r"hamiltonian\[0\]: strength must be a number"),
    ("0.5", "1e12", "same unit"),
    ('"-y"', "[0, 1]", "ambiguous"),
    ("0.5", "nan", "must be finite"),
    ("0.5", "true", "must be a number"),
    ("bond_dim", "bondim", "Did you mean 'bond_dim'"),
    ("[[jump]]", "[[jumps]]", "Did you mean 'jump'"),
    ("rate = 1.0", "rate = 1.0\nseed = 1", r"belongs under \[evolve\]"),
    ("rate = 1.0", "", r"jump\[0\].rate is missing"),
    ("rate = 1.0", "rate = -1.0", r"jump\[0\]: .*negative"),
    ("strength = 0.5", "strength = 0.5\nalpha = 2", "alpha would be ignored"),
    ("[6]", '[6]\nperiodic = "false"', "true or false"),
    ("[6]", "[1000, 1000]", "limit"),
    ("save_every = 0.1", "save_every = 1e-9", "limit"),
    ("bond_dim = 4", "bond_dim = 100000", "limit"),
    ("bond_dim = 4", "bond_dim = 4\nunit_cell = 4", "does not divide"),
])  # fmt: skip
def test_a_bad_file_is_refused_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(tm.InputError, match=message):
        read(tmp_path, SMALL_RUN.replace(old, new))


def test_a_file_beyond_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("torchmpo.limits.FILE_BYTES", 100)
    with pytest.raises(tm.InputError, match="larger than the limit"):
        read(tmp_path, SMALL_RUN)


def test_overrides(tmp_path):
    changes = ["hamiltonian[1].alpha=6", "jump.rate=2", "hamiltonian.0.op=y", "initial.state=+z", "evolve.bond_dim=5"]
    edited = SMALL_RUN.replace("alpha = 3", "alpha = 6").replace("rate = 1.0", "rate = 2").replace('"x"', '"y"')
    edited = edited.replace("-y", "+z").replace("bond_dim = 4", "bond_dim = 5")
    assert essence(read(tmp_path, SMALL_RUN, *changes)) == essence(read(tmp_path, edited))
    with pytest.raises(tm.InputError, match="Pick one"):
        read(tmp_path, SMALL_RUN, "hamiltonian.strength=1")


def test_every_kind_of_term_has_a_form_in_the_file(tmp_path):
    content = """
    lattice = { positions = [[0, 0], [1, 0], [0, 2]], local_dim = 3 }
    initial = { state = ["0", { ket = [1, "1j", 0] }, "mixed"] }
    evolve = { t_end = 1, save_every = 1, bond_dim = 3 }
    hamiltonian = [
        { op = "x", strength = { times = [0, 1], values = [0, 2] }, profile = [1, 0, 2] },
        { op = ["z", "z"], strength = 2, matrix = [[0, 1, 0], [1, 0, 3], [0, 3, 0]] },
        { op = ["x", "y", "z"], strength = 0.5, sites = [2, 0, 1] },
    ]
    jump = [
        { op = "|1><0|", rate = [1, 2, 3] },
        { op = ["a", "num"], rate = 0.1, offsets = [1, 0] },
        { op = "-", rate = 1, matrix = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]] },
    ]
    """
    model = tm.Lindbladian(tm.Lattice(positions=[[0, 0], [1, 0], [0, 2]]), 3)
    model.add_field("x", tm.PiecewiseLinear([0, 1], [0, 2]), profile=[1, 0, 2])
    model.add_coupling("z", "z", 2, matrix=[[0, 1, 0], [1, 0, 3], [0, 3, 0]]).add_term(
        ["x", "y", "z"], 0.5, sites=[2, 0, 1]
    )
    model.add_jump("|1><0|", [1, 2, 3]).add_jump(["a", "num"], 0.1, offsets=[1, 0])
    model.add_jump("-", matrix=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    simulation = read(tmp_path, content)
    assert fingerprint(simulation.model) == fingerprint(model)
    assert tm.profile(simulation.state, "|0><0|") == pytest.approx([1, 1 / 2, 1 / 3])
