"""Every snippet in the README and the manual runs, and so does every example."""

import re
import runpy
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import jax
import pytest
from packaging.requirements import Requirement

import qimch_jax as qimch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"```python\n(.*?)```", re.DOTALL)

# What each must print. multi_host.py needs two processes, and runs in test_sharded.py.
EXAMPLES = {
    "chromatogram.py": r"purest scans: \d\d\.\d°.*\nfactorize: 0\.\d°, pure False\nsaved",
    "indian_pines.py": r"residual 0\.0\d+, status APPROXIMATE\nsaved",
    "latent_models.py": r"(?s)symbols \[0, 3\].*proportions \[0\.(19|2).*cones (9[5-9]|100)% right",
    "library_unmixing.py": r"(?s)recovered 100%.*max_nonzero=3: .* right ones in [89]\d%",
    "recommendation.py": r"anchor users +0\.[1-9]",
    "reuters_topics.py": r"(?m)^\[\w+\] .*\bpope\b",
    "svm_coreset.py": r"150 anchors +0\.[89]",
    "training_step.py": r"e-0[12] -> \d\.\de-0[5-9]",
}


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if SNIPPET.search(page.read_text())
    ],
)
def test_snippets_run(page, capsys):
    code = "\n".join(SNIPPET.findall(page.read_text()))
    exec(compile(code, page.name, "exec"), {})
    assert "assert" in code or capsys.readouterr().out


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_examples_run(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


def test_nothing_is_left_out():
    assert {path.name for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "multi_host.py"}
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (qimch, qimch.datasets, qimch.models, qimch.sampling):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_examples_extra_installs_what_the_tutorial_and_the_examples_import():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    installed, pending = set(), [*project["dependencies"], "qimch-jax[examples]"]
    while pending:
        requirement = Requirement(pending.pop())
        installed.add(requirement.name)
        for extra in requirement.extras:
            pending += project["optional-dependencies"][extra]

    sources = SNIPPET.findall((ROOT / "docs/tutorial.md").read_text())
    sources += [path.read_text() for path in (ROOT / "examples").glob("*.py")]
    imported = set(re.findall(r"(?m)^(?:import|from) (\w+)", "\n".join(sources)))
    owners = packages_distributions()
    outside = imported - sys.stdlib_module_names - {"qimch_jax"}
    assert "tensorly" in outside
    assert {module for module in outside if not installed & set(owners[module])} == set()
