"""Every example, and every code sample of the manual, runs as a user would run it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import psplit as ps
from psplit._options import Options

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXTRAS = ("sklearn", "matplotlib", "dask", "Cython", "cvxpy", "pandas", "torch", "jax")
EXTRAS += ("skfolio", "riskfolio", "cvxportfolio", "pypfopt")

PRINTED = {
    "backtest": "200 solved",
    "cython_operator": "prox is firmly nonexpansive",
    "deblurring": r"blurred: 2\d dB\nrestored: 3\d dB",
    "frontier": r"(\n +0\.\d+ +0\.\d+ +\d+){8}",
    "learn_forecast": r"in training: (\S+), and then (?!\1)",
    "matrix_game": r"\[0.25 +0.5 +0.25\]",
    "overlapping_groups": "15 nonzeros, from 40 to 54",
    "robust_pca": r"rank: 3\nrelative error: 0.000",
    "sparse_groups": r"\[4, 31\]",
    "tune_weights": r"largest weights: \[2, 3, 4\]",
}


def run(*arguments, folder):
    done = subprocess.run(
        [sys.executable, "-Werror::UserWarning:__main__", "-Wignore:FigureCanvasAgg", *arguments],
        capture_output=True,
        text=True,
        timeout=300,
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
    )
    for extra in EXTRAS:
        if f"No module named '{extra}'" in done.stderr:
            pytest.skip(f"needs {extra}")
    assert done.returncode == 0, done.stderr
    return done.stdout


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(samples, PAGES)], ids=lambda page: page.name)
def test_samples(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join([*samples(page), "print('finished')"]))
    printed = run("page.py", folder=tmp_path)
    assert printed.endswith("finished\n")
    for shown in re.findall(r"```\n\n```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert shown in printed


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples(path, tmp_path):
    assert re.search(PRINTED[path.stem], run(path, folder=tmp_path))


def test_demo(tmp_path):
    assert "groups [3, 141, 259]" in run("-m", "psplit", folder=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_tables_are_complete():
    members = [getattr(ps, name) for name in ps.__all__]
    terms = [m.__name__ for m in members if isinstance(m, type) and issubclass(m, ps.Term)]
    operators, options = ((ROOT / f"docs/{n}.md").read_text() for n in ("operators", "options"))
    listed = {*re.findall(r"`(\w+)\(", operators), "Term", "LinearMap"}
    assert {*terms, *ps.linops.__all__} <= listed
    assert {*vars(Options()), *map(str, ps.Status)} <= set(re.findall(r"`(\w+)`", options))
