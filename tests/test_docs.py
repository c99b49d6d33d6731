"""The manual's examples run and use only stable names, and its links lead somewhere.

A page's Python blocks run in order. So does a block of commands after `<!-- run -->`, and a block after
`<!-- save as NAME -->` becomes that file.
"""

import json
import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from markdown import markdown

from scripts.maintenance.site import markup, pages
from tests.manual import ROOT, STABLE, internals_used
from torch_qmimo.cli.main import main

MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *ROOT.glob("checkpoints/*.md")]
NOTEBOOK = ROOT / "docs" / "tutorial.ipynb"
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


def steps(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [(mark or language, text) for mark, language, text in blocks if mark or language == "python"]


def code_cells():
    return [cell for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


def python_of(path):
    if path == NOTEBOOK:
        return "\n".join("".join(cell["source"]) for cell in code_cells())
    if path.suffix == ".py":
        return path.read_text("utf-8")
    return "\n".join(text for kind, text in steps(path) if kind == "python")


@pytest.mark.parametrize("page", [page for page in PAGES if steps(page)], ids=name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, text in steps(page):
        if kind == "python":
            exec(compile(text, name(page), "exec"), namespace)
        elif kind.startswith("save as "):
            Path(kind.removeprefix("save as ")).write_text(text, "utf-8")
        else:
            for program, *words in map(shlex.split, text.replace("\\\n", "").splitlines()):
                assert (kind, program) == ("run", "qmimo")
                assert main(words) == 0


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    exec(compile(python_of(NOTEBOOK), name(NOTEBOOK), "exec"), names)
    plt.close("all")
    paper, mine, *_, searched = rows = names["found"].rows
    assert all(row["within_budget"] == 1 and row["floors_met"] > 0.9 for row in rows)
    assert paper["energy_efficiency"] < mine["energy_efficiency"] < searched["energy_efficiency"]
    before, after = (names[x].energy_efficiency[:, -1].mean() for x in ("before", "after"))
    assert after > 1.2 * before
    assert (names["bound"] <= names["mine"].power).all()
    assert names["best"].converged.all()


def test_the_tutorial_is_stored_without_outputs():
    assert not any(cell["outputs"] for cell in code_cells())


@pytest.mark.parametrize("path", [*PAGES, NOTEBOOK, *sorted(ROOT.glob("scripts/examples/*.py"))], ids=name)
def test_examples_use_only_stable_names(path):
    assert internals_used(python_of(path)) == []


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("from torch_qmimo.cli.main import main", ["torch_qmimo.cli.main.main"]),
        ("import torch_qmimo.model.link", ["torch_qmimo.model.link"]),
        ("import torch_qmimo as qm; qm.solvers.base", ["torch_qmimo.solvers"]),
        ("from torch_qmimo import files; files.channels", ["torch_qmimo.files.channels"]),
        ("import torch_qmimo as qm; qm.files.open_channels; qm.Scenario.site", []),
    ],
)
def test_internal_names_are_noticed(code, found):
    assert internals_used(code) == found


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_picture_stands_once_in_the_manual():
    shown = Counter(x for page in MANUAL for x in re.findall(r"!\[.*\]\((.*)\)", page.read_text("utf-8")))
    assert [picture for picture, count in shown.items() if count > 1] == []


def test_the_navigation_has_every_page():
    sections = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]["nav"]
    listed = [
        page for section in sections for links in section.values() for x in links for page in x.values()
    ]
    assert sorted(listed) == sorted(map(pages.address, pages.own_pages()))


def test_the_reference_has_every_stable_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"^::: \S+\.(\w+)$", text, re.MULTILINE)
    assert {name.rpartition(".")[2] for name in STABLE} - {*listed} == set()


def test_formulas_survive_markdown_and_code_is_left_alone():
    text = "$`|a|`$ and `$x$`\n```math\n\\frac{b}{c}\n```\n\n| d |\n|---|\n| $`[e](f)`$ |\n"
    page = ElementTree.fromstring(f"<p>{markdown(markup.translate(text), extensions=['tables'])}</p>")
    assert ["".join(x.itertext()) for x in page.iter("math")] == ["|a|", "bc", "[e](f)"]
    assert page.find(".//math[@display='block']/mfrac") is not None
    assert page.find(".//code").text == "$x$"


def test_a_wrong_formula_is_refused():
    with pytest.raises(ValueError, match="fraction"):
        markup.translate(r"$`\fraction{a}{b}`$")
