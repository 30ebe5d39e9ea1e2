"""The manual's code runs, and its reference pages are complete."""

import re
import shlex
from unittest.mock import patch

import pytest
from oracles import ROOT

import torchmpo as tm
from torchmpo.command.main import main
from torchmpo.files.runfile import KEYS
from torchmpo.methods.choice import BY_NAME

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchmpo.errors.AccuracyWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "gallery.md":  # which test_experiments runs, at small sizes
        with patch.dict(BY_NAME):
            exec(compile("".join(blocks(page, "python")), page.name, "exec"), {})
    for content in blocks(page, "toml"):
        (tmp_path / "page.toml").write_text(content)
        assert main(["run", "page.toml", "--dry-run"]) == 0
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("torchmpo "):
            assert main(shlex.split(line, comments=True)[1:]) == 0
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_public_name_and_key_is_documented():
    text = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/run-file.md").read_text()
    names = [*tm.__all__, *tm.models.__all__, *(key for keys in KEYS.values() for key in keys)]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
    assert all(getattr(tm, name) for name in tm.__all__)


def test_the_recipe_of_a_new_method(tmp_path, monkeypatch):
    """Its own assertion covers an accuracy, a resume and a gate."""
    monkeypatch.chdir(tmp_path)
    with patch.dict(BY_NAME):
        exec("".join(blocks(ROOT / "docs/architecture.md", "python")), names := {})
        found = names["found"]
        whole = tm.evolve(names["kicked"], "+x", [0.2, 0.6], method="crank-nicolson", accuracy=1e-4, progress=False)
    assert found.settings["method"] == "crank-nicolson" and found["mz"].tolist() == whole["mz"].tolist()
