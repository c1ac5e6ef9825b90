"""Add the README, the examples and the docstrings to the rendered manual."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import jaxbilevel as jb

ROOT = Path(__file__).parent.parent
_BEYOND_ALL = "plot.landscape", "plot.convergence", "plot.outcomes", "plot.progress", "bolib"


def _read(name):
    return (ROOT / name).read_text("utf-8")


def _listing(path):
    language = "python" if path.suffix == ".py" else "text"
    return f"## {path.name}\n\n```{language}\n{_read(path)}```\n\n"


def on_files(files, config):
    names = sorted(jb.__all__, key=lambda name: name[0].isupper()) + list(_BEYOND_ALL)
    examples = sorted(ROOT.glob("examples/*.*"))
    pages = {
        "index.md": _read("README.md")
        .replace("](docs/", "](")
        .replace("(CHANGELOG.md)", "(changelog.md)")
        .replace("(LICENSE)", "(licence.md)"),
        "reference.md": "# Docstrings\n\n" + "".join(f"::: jaxbilevel.{n}\n\n" for n in names),
        "examples.md": "# Examples\n\n" + "".join(map(_listing, examples)),
        "changelog.md": _read("CHANGELOG.md"),
        "licence.md": "# Licence\n\n" + _read("LICENSE"),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("(../CHANGELOG.md)", "(changelog.md)")
    return re.sub(r"\(\.\./examples/(\w+)\.(\w+)\)", r"(examples.md#\1\2)", markdown)
