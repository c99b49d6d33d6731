"""Every stable name is documented. pytest runs the docstrings' examples as doctests."""

import ast
import builtins
import doctest
import inspect
import pydoc
import re
import rlcompleter
from functools import partial
from pkgutil import resolve_name

import pytest

import torch_qmimo as qm
from scripts.maintenance.record_interface import HOOKS
from tests.manual import ROOT, STABLE, internals_used

NAMES = sorted(STABLE)
# Lightning and the library call these, and a user does not.
PLUMBING = (*HOOKS, "store", "training_step", "validation_step", "configure_", "train_data", "val_data")


def documented(name):
    if name.startswith("torch_qmimo.adapters.Sionna"):
        pytest.importorskip("sionna.phy")
    return resolve_name(name)


def public_members(cls):
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("torch_qmimo")]
    members = {name: x for base in ours for name, x in vars(base).items()}
    return {
        name: getattr(cls, name)
        for name, x in members.items()
        if (inspect.isfunction(x) or isinstance(x, property | classmethod))
        and not name.startswith(("_", *PLUMBING))
    }


def undefined_names(code):
    """A doctest also sees its module's names, which a reader who copies it does not."""
    nodes = list(ast.walk(ast.parse(code)))
    known = {*vars(builtins), *(x.asname or x.name for x in nodes if isinstance(x, ast.alias))}
    known |= {x.name for x in nodes if isinstance(x, ast.ClassDef | ast.FunctionDef)}
    known |= {x.arg for x in nodes if isinstance(x, ast.arg)}
    names = [x for x in nodes if isinstance(x, ast.Name)]
    return {x.id for x in names} - known - {x.id for x in names if isinstance(x.ctx, ast.Store)}


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_has_meaning_shapes_and_an_example(name):
    value = documented(name)
    meaning, _, example = inspect.cleandoc(value.__doc__).partition("Examples:")
    assert len(meaning.split()) >= 8
    assert name == "torch_qmimo.dbm_to_watts" or re.search(r"`[^`]*\[[^`]+\]`", meaning), "no shape"
    assert any(step.want for step in doctest.DocTestParser().get_examples(example)), "no example with output"
    assert value.__name__ in example or value is qm.Solution

    members = public_members(value) if inspect.isclass(value) else {}
    assert [member for member, x in members.items() if not x.__doc__] == []
    for each in (value, *members.values()):
        code = doctest.script_from_examples(each.__doc__)
        assert (internals_used(code), undefined_names(code)) == ([], set())


def test_examples_hold_for_other_weights(monkeypatch, tmp_path):
    qm.UnrolledQGPIEEM(qm.System(4, 4), 4).save(untrained := tmp_path / "w.json")
    monkeypatch.setattr("torch_qmimo.solvers.unrolled.checkpoint.default_checkpoint", lambda kind: untrained)
    parse = partial(doctest.DocTestParser().get_doctest, globs={}, filename=None, lineno=0)
    examples = [parse(documented(name).__doc__, name=name) for name in NAMES if "Sionna" not in name]
    loading = [x for x in examples if any(re.search('pretrained|"unrolled"', y.source) for y in x.examples)]
    assert loading
    assert [x.name for x in loading if doctest.DocTestRunner().run(x).failed] == []


def test_the_reference_lists_every_name():
    pages = "\n".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = {name.rpartition(".")[2] for name in re.findall(r"^::: (\S+)", pages, re.MULTILINE)}
    assert [name for name in NAMES if name.rpartition(".")[2] not in listed] == []


def test_help_is_a_page_that_names_everything():
    text = pydoc.render_doc(qm, renderer=pydoc.plaintext)
    assert len(text) < 5000
    assert [name for name in qm.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_star_import_and_completion_see_every_name():
    names = {}
    exec("from torch_qmimo import *", names)
    assert names.keys() - {"__builtins__"} == set(qm.__all__) == set(dir(qm))
    assert "qm.MaxEE(" in rlcompleter.Completer({"qm": qm}).attr_matches("qm.M")
