import ast
import os
import shutil

import pytest
from oracles import ROOT, command
from test_docs import blocks

LAYERS = """errors limits saving migrations options notebook symbols plots machine model clusters state problem
estimators stepping dense splitting methods runs files driver thermal lists maps replay response unravelling api parts
ansatz models export lightning pulser braket command cli"""


def test_imports_go_one_way():
    order = [*LAYERS.split(), "__main__", "__init__"]
    for path in ROOT.glob("torchmpo/**/*.py"):
        own = order.index(path.relative_to(ROOT / "torchmpo").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchmpo"):
                for name in node.names:
                    assert order.index(f"{node.module}.{name.name}".split(".")[1]) <= own, (path, node.module)


@pytest.mark.slow
def test_the_wheel_runs_the_readme_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "torchmpo", source / "torchmpo", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    built = command("-m", "build", "--wheel", "--no-isolation", source)
    assert built.returncode == 0, built.stderr
    shutil.unpack_archive(next(source.glob("dist/*.whl")), installed, "zip")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}}
    done = command("-c", blocks(ROOT / "README.md", "python")[0] + "print(tm.__file__)", **outside)
    assert str(installed) in done.stdout and "No sign of trouble" in done.stdout, done.stderr
    assert "[lattice]" in command("-m", "torchmpo", "example", **outside).stdout
    assert (installed / "torchmpo/py.typed").exists()
    assert "torchmpo.braket.simulator" in next(installed.glob("*.dist-info/entry_points.txt")).read_text()
    done = command("-c", blocks(ROOT / "docs/braket.md", "python")[0] + "print(tm.__file__)", **outside)
    assert str(installed) in done.stdout, done.stderr
