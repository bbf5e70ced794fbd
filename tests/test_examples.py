"""Each example runs as a user would run it, and prints what the docs say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path):
    def run(name, *arguments, hidden=()):
        """Run it without a screen in an empty folder, where the `hidden` packages fail to import."""
        shadows, folder = tmp_path / "shadows", tmp_path / "folder"
        shadows.mkdir()
        folder.mkdir()
        for package in hidden:
            (shadows / f"{package}.py").write_text("raise ImportError")
        environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": f"{shadows}{os.pathsep}{ROOT}"}
        command = [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            ROOT / "examples" / f"{name}.py",
            *arguments,
        ]
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        assert not list(folder.iterdir())
        return done.stdout

    return run


def number(pattern, text):
    return float(re.search(pattern + r"\s+(\d+\.\d+(?:e-\d+)?)", text)[1])


def test_every_example_has_a_test():
    """The script of a guide runs as that guide, in test_docs.py."""
    guides = {path.stem.replace("-", "_") for path in (ROOT / "docs" / "guides").glob("*.md")}
    scripts = {path.stem for path in (ROOT / "examples").glob("*.py")}
    assert all(f"test_{name}" in globals() for name in scripts - guides)


def test_quickstart(run, tmp_path):
    text = run(
        "quickstart", "--plot", tmp_path / "column.png", hidden=["slycot", "cvxpy", "dask", "distributed"]
    )
    assert number("loops cost at most", text) == pytest.approx(391, rel=2e-2)
    assert number("tuning costs", text) == pytest.approx(1080, rel=1e-3)
    assert "Margins(gain_db=5.4" in text
    assert plt.imread(tmp_path / "column.png").std() > 0.1


def test_paper(run):
    text = run("paper", "--quick")
    rows = {(int(row[0]), row[1]): row for row in map(str.split, text.splitlines()[1:6])}
    for vertices, optimum in {2: 13.226762, 16: 18.652877, 512: 20.941745}.items():
        assert float(rows[vertices, "sgs"][5]) == pytest.approx(optimum, rel=1e-4)
        if vertices < 512:
            assert optimum <= float(rows[vertices, "sweep"][5]) < 1.03 * optimum
            assert int(rows[vertices, "sweep"][2]) > 5 * int(rows[vertices, "sgs"][2])
    assert number("falls to", text) < 0.01


def test_custom_cone(run):
    text = run("custom_cone")
    assert number("the rising fit:", text) < number("undoing the average:", text) / 5


def test_dask_cluster(run):
    text = run("dask_cluster")
    assert "16,384 corners" in text
    assert "2 workers confirm it: True" in text
    assert "alone confirms it: True" in text
