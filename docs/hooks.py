"""What the site needs beyond plain Markdown: the figures of the experiments, equations, and examples as code."""

import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


def on_files(files: Any, config: Any) -> Any:
    for path in EXPERIMENTS.rglob("*.png"):
        files.append(File.generated(config, path.relative_to(EXPERIMENTS.parent).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Equations become MathML, which a browser shows without a script."""
    markdown = re.sub(r"^\$\$(.+?)\$\$$", lambda found: convert(found[1], display="block"), markdown, flags=re.S | re.M)
    markdown = re.sub(r"^::: (torchmpo\S*)$", lambda found: _entries(found[1]), markdown, flags=re.M)
    return markdown.replace("](../experiments/", "](experiments/")


def _entries(package: str) -> str:
    """Return an entry for each public name, with the methods that the overview lists. The names load on first use."""
    module, overview, lines = importlib.import_module(package), Path(__file__).with_name("api.md").read_text(), []
    for name in module.__all__:
        if callable(each := getattr(module, name)):
            own = vars(each) if isinstance(each, type) else {}
            methods = [method for method in own if re.search(rf"[`.]{method}\(", overview)]
            lines.append(f"::: {each.__module__}.{name}\n    options: {{heading_level: 3, members: {methods}}}")
    return "\n\n".join([f"## {package}", *lines])


class Examples(griffe.Extension):
    """Puts the doctest at the end of a docstring in a code block."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^>>> .*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.S | re.M)
