"""Run the first tutorial, and write what it prints into the manual.

In the tutorial, a block right after an `sh` block is that block's output. In the README, `<!-- shown: NAME -->` marks
a block that is taken from the tutorial's first run.
"""

import argparse
import difflib
import html
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

DOCS = Path(__file__).parent
TUTORIAL, README = DOCS / "tutorial.md", DOCS.parent / "README.md"
COMMANDS = re.compile(r"(```sh\n(.*?)```\n```\w+\n).*?(?=```)", re.DOTALL)
SHOWN = re.compile(r"(<!-- shown: (\w+) -->\n```\w+\n).*?(?=```)", re.DOTALL)
PROGRESS = re.compile(r"^ *(\w+: )?[\w/]+: (computing|drawing)\n", re.MULTILINE)


def run(commands: str, folder: Path) -> str:
    """Return what a terminal would show, with `folder` as the home folder."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "88", "PYTHONUNBUFFERED": "1"}
    environment.pop("DAGSTER_HOME", None)
    shell = ["bash", "-e", "-o", "pipefail", "-c", f"exec 2>&1\n{commands}"]
    done = subprocess.run(shell, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    if done.returncode:
        sys.exit(f"{commands}{done.stdout}")
    return PROGRESS.sub("", done.stdout).replace(str(folder), "~")


def fresh_pages(folder: Path) -> dict[Path, str]:
    shown = {}

    def output(block: re.Match[str]) -> str:
        printed = run(block[2], folder)
        if not shown and (report := re.search(r"^Report: ~/(.+)", printed, re.MULTILINE)):
            sentence = re.findall(r'<p class="lead">(.*?)</p>', (folder / report[1]).read_text("utf-8"))[0]
            shown["finding"] = textwrap.fill(html.unescape(sentence), 72) + "\n"
            shown["study"] = re.sub(r"(?m)^ *#.*\n", "", (folder / "grants" / "study.yaml").read_text("utf-8"))
        return block[1] + printed

    tutorial = COMMANDS.sub(output, TUTORIAL.read_text("utf-8"))
    return {TUTORIAL: tutorial, README: SHOWN.sub(lambda block: block[1] + shown[block[2]], README.read_text("utf-8"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="write nothing, and fail if an output is stale")
    mode.add_argument("--pictures", action="store_true", help="draw the pictures too, which needs Chromium")
    options = parser.parse_args()
    stale: list[str] = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        for page, text in fresh_pages(folder).items():
            if options.check:
                old = page.read_text("utf-8").splitlines()
                stale += difflib.unified_diff(old, text.splitlines(), page.name, "now", lineterm="")
            else:
                page.write_text(text, "utf-8")
        if options.pictures:
            from drawing import draw_all

            draw_all(folder / "grants", DOCS / "pictures")
    if stale:
        sys.exit("\n".join([*stale, "The manual is stale. Run `python docs/refresh.py`."]))


if __name__ == "__main__":
    main()
