import csv
import sys

import pytest
import yaml

from torch_qmimo.cli.main import main


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text


@pytest.fixture
def read_rows():
    def read(path):
        with path.open(newline="", encoding="utf-8") as file:
            return [{name: _cell(text) for name, text in row.items()} for row in csv.DictReader(file)]

    return read


@pytest.fixture
def qmimo():
    return lambda *words: main([str(word) for word in words])


@pytest.fixture
def write_study(tmp_path):
    """Writes a small study with these sections replaced."""

    def write(**sections):
        study = {
            "format_version": 1,
            "samples": 8,
            "scenario": {"antennas": 4, "users": 2},
            "methods": ["rzf"],
        }
        path = tmp_path / "study.yaml"
        path.write_text(yaml.safe_dump(study | sections, sort_keys=False))
        return path

    return write


@pytest.fixture
def figures(monkeypatch):
    """Collects the figures that would be saved. Rendering them would take most of these tests' time."""
    drawn = []

    def keep(figure, path):
        drawn.append(figure)
        path.touch()

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", keep)
    return drawn


@pytest.fixture
def panels():
    return lambda figure: [axes for axes in figure.axes if axes.axison]


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Writes a user's module, `mine`, and forgets it afterwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda code: (tmp_path / "mine.py").write_text(code)
    sys.modules.pop("mine", None)
