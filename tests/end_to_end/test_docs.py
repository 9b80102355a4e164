"""Runs the manual. A page's blocks run in order, in one scratch folder.

`python` blocks share one namespace, `sh` blocks must succeed, and a block headed `LANGUAGE title="NAME"`
is saved under that name. Any other block is only shown.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.packages import ARM, AVR, need

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)


def steps(page):
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            yield f"open({title!r}, 'w').write({text!r})"
        elif language == "python":
            yield f"exec(compile({text!r}, {page.name!r}, 'exec'))"
        elif language == "sh":
            yield f"__import__('subprocess').run(['bash', '-ec', {text!r}], check=True)"


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    if "make -C" in "".join(steps(page)):
        need(*AVR, *ARM)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-c", "\n".join(steps(page))]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text()))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_front_page_lists_every_page():
    front = ROOT / "docs/index.md"
    listed = {
        ROOT / "docs" / page for page in re.findall(r"^- \[[^]]*\]\(([^)]+)\)", front.read_text(), re.M)
    }
    assert listed == set(PAGES[1:]) - {front}
