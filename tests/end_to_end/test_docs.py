"""Runs the manual. A page's blocks run in order, in one scratch folder.

`python` blocks share one namespace, `sh` blocks must succeed, and a block headed `LANGUAGE title="NAME"`
is saved under that name. An `output` block holds lines that were printed since the last such block, with
`...` for what it leaves out of a line, and numbers right to 2 %. Any other block is only shown.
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
NUMBER = re.compile(r"(?<![\w.^])-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")
CUT = "-- cut --"


def steps(page):
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            yield f"open({title!r}, 'w').write({text!r})"
        elif language == "python":
            yield f"exec(compile({text!r}, {page.name!r}, 'exec'))"
        elif language == "sh":
            yield f"__import__('subprocess').run(['bash', '-ec', {text!r}], check=True)"
        elif language == "output":
            yield f"print({CUT!r})"


def shows(excerpt, line):
    words = [NUMBER.split(" ".join(part.split())) for part in excerpt.split("...")]
    pattern = ".*".join(f"({NUMBER.pattern})".join(map(re.escape, part)) for part in words)
    found = re.fullmatch(pattern, " ".join(line.split()))
    numbers = [float(number) for part in excerpt.split("...") for number in NUMBER.findall(part)]
    return bool(found) and [*map(float, found.groups())] == pytest.approx(numbers, rel=0.02)


def test_an_excerpt_must_be_true():
    line = "  plant norm  peak 1.42e+05, final 7 (emulated)"
    excerpts = (
        "plant norm peak 1.41e+05, ...",
        "plant norm peak 1.5e+05, ...",
        "plant norm",
        "... final 7 ...",
    )
    assert [shows(excerpt, line) for excerpt in excerpts] == [True, False, False, True]


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    if "make -C" in "".join(steps(page)):
        need(*AVR, *ARM)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-uc", "\n".join(steps(page))]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    excerpts = [text for language, _, text in BLOCK.findall(page.read_text()) if language == "output"]
    for excerpt, printed in zip(excerpts, done.stdout.split(CUT)[:-1], strict=True):
        lines = iter(printed.splitlines())  # so they must come in this order
        for wanted in excerpt.splitlines():
            assert any(shows(wanted, line) for line in lines), f"{wanted!r} is not in\n{printed}"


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
