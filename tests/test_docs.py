"""Every code block of the README and the manual runs, and prints what its page shows."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.oracle import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"^```\n\n((?: {4}.*\n)+)", re.MULTILINE)  # indented, just after the code
NUMBER = re.compile(r"(?<![\w-])-?\d+\.\d+")


def program(page):
    """The page's Python, with each `jaxvarma` command as a call. CI itself runs make and pip."""
    parts = []
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("python", "sh"), f"a block of {page.name} would not be run"
        if language == "python":
            parts.append(code)
            continue
        for command, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            assert command in ("jaxvarma", "make", "pip")
            if command == "jaxvarma":
                parts.append(f"from jaxvarma._cli import main\nassert main({words}) == 0")
    return "\n".join(parts)


def shows(printed, shown):
    """Whether these lines were printed: the same words, and numbers to a unit of the last digit."""
    pattern = r"\s*(-?[\d.]+)\s*".join(
        r"\s+".join(map(re.escape, words.split())) for words in NUMBER.split(shown)
    )
    return any(
        all(
            abs(float(a) - float(b)) < 1.5 * 10 ** -len(b.split(".")[1])
            for a, b in zip(found.groups(), NUMBER.findall(shown), strict=True)
        )
        for found in re.finditer(pattern, printed)
    )


def test_an_output_must_match_in_its_words_and_digits():
    assert shows("other\n a  1.23 -4.5\n", "a 1.24 -4.5")
    assert not any(shows("a 1.23 -4.5", one) for one in ("a 1.25 -4.5", "a 1.23 4.5", "b 1.23"))


@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    (tmp_path / "page.py").write_text(program(page), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for shown in OUTPUT.findall(page.read_text(encoding="utf-8")):
        assert shows(done.stdout, shown), done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
