"""What the site has beyond the plain pages: the README as its home page, and a reference made from docstrings."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import dagster_quasi.estimation

REPOSITORY = Path(__file__).parents[1]


def on_files(files, config):
    home = (
        (REPOSITORY / "README.md").read_text("utf-8").replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
    )
    packages = (dagster_quasi.estimation, dagster_quasi)
    entries = [f"::: {package.__name__}.{name}" for package in packages for name in package.__all__]
    made = {
        "index.md": home,
        "LICENSE.txt": (REPOSITORY / "LICENSE").read_text("utf-8"),
        "reference.md": "\n\n".join(["# Python reference", *entries]),
    }
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """A link to a file of the repository keeps only its words, since the site lacks it. A broken one stays."""

    def link(found):
        return found[1] if (REPOSITORY / found[2]).exists() else found[0]

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)\)", link, markdown.replace("](../README.md", "](index.md"))
