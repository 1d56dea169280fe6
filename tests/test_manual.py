"""The tutorial gives the output that it shows, and every link of the manual leads somewhere."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT

BLOCK = re.compile(r"(?:^`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")
PAGES = [ROOT / "README.md", ROOT / "notebooks" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def same_line(shown, printed, tolerance):
    def same_word(one, other):
        if NUMBER.fullmatch(one) and NUMBER.fullmatch(other):
            expected, found = (float(word.replace(",", "")) for word in (one, other))
            return found == pytest.approx(expected, rel=tolerance)
        return one == other

    words, others = shown.split(), printed.split()
    return len(words) == len(others) and all(map(same_word, words, others))


def missing(shown, printed, tolerance=1e-3):
    lines = [line for line in shown.splitlines() if line.strip() != "…"]
    return [
        line
        for line in lines
        if not any(same_line(line, each, tolerance) for each in printed.splitlines())
    ]


def test_a_wrong_line_is_noticed():
    assert missing("h 0.23 1,000\n…", "a\n h   0.23  1,000") == []
    assert missing("h 0.24 1,000", "h 0.23 1,000") == ["h 0.24 1,000"]


def test_the_tutorial(write, command):
    printed, tolerance, checked = None, 0, 0
    for name, language, text in BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text("utf-8")):
        if name:
            write(name, text)
        elif language == "sh":
            runs = [command(*shlex.split(line)[1:]) for line in text.splitlines()]
            assert [status for status, _, _ in runs] == [0] * len(runs), text
            printed = "".join(output for _, output, _ in runs)
            # Another processor gives other draws, and the tails of 3,200 draws are rough.
            tolerance = 0.25 if " sample " in text else 1e-3
        elif language == "r":
            script = ["Rscript", write("script.R", text)]
            printed = shutil.which("Rscript") and subprocess.check_output(script, text=True)
        elif language == "text" and printed is not None:
            assert missing(text, printed, tolerance) == []
            checked += 1
    assert checked >= 5

    blocks = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))
    (shown,) = (text for _, language, text in blocks if language == "text")
    assert missing(shown, command("fit")[1]) == []


def anchors(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", BLOCK.sub("", page.read_text("utf-8"))):
        file, _, anchor = link.partition("#")
        target = page.parent / Path(file) if file else page
        assert target.is_file(), link
        assert not anchor or anchor in anchors(target), link
