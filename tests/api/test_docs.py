"""The examples of the README and the manual, run in order on each page."""

import importlib.util
import re
import shlex
import sys

import pytest
from helpers import ROOT, exhaustive

from gpucg.cli import main
from gpucg.objectives.traced import Objective
from gpucg.solving import fallback

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = {}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / file[1]).write_text(text, "utf-8")
        if language == "python" and ("import jax" not in text or importlib.util.find_spec("jax")):
            exec(text, names)
        for line in re.findall(r"^(?:gpucg|scripts/run) (.*)", text, re.MULTILINE) if language == "sh" else ():
            with pytest.raises(SystemExit) as ended:
                main(shlex.split(line, comments=True))
            assert ended.value.code == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    run_examples(page, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("page", "most_cycles"),
    [
        *((f"docs/{name}.md", 1e7) for name in ("command-line", "stopping", "tracing")),
        *(exhaustive(f"docs/{name}.md", 5e8) for name in ("fitting", "methods", "objectives", "sweeps")),
    ],
)
def test_examples_on_the_gpu(page, most_cycles, card, tmp_path, monkeypatch):
    """Each traced job must run on the GPU, unless it would take the emulator too long, as all the README's would."""
    usual_order, sent = fallback._order, []

    def order(request, reasons):
        if request.backend != "auto" or not isinstance(request.objective, Objective):
            return usual_order(request, reasons)
        if fallback._cycles(request) * request.threads > most_cycles:
            return ("cpu",)
        sent.append(request)
        return ("cuda",)

    monkeypatch.setattr(fallback, "_order", order)
    run_examples(ROOT / page, tmp_path, monkeypatch)
    assert sent


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.is_file(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]
