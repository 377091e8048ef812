"""Every code block of the README and the manual runs, a page at a time, in a new process."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.oracle import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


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


@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    (tmp_path / "page.py").write_text(program(page), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
