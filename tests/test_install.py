"""Install as a user would, outside the checkout, with the core dependencies alone."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import invlq
from invlq import course, examples, paper, platoon, plots

ROOT = Path(__file__).parents[1]
CORE_ONLY = """
import doctest, importlib.metadata, importlib.resources, importlib.util, sys
import invlq

assert "site-packages" in invlq.__file__
assert importlib.metadata.version("invlq") == invlq.__version__
assert importlib.resources.files("invlq").joinpath("py.typed").is_file()
assert not any(importlib.util.find_spec(name) for name in ("matplotlib", "pandas", "cvxpy", "dask"))
failed, attempted = doctest.testfile(sys.argv[1], module_relative=False, encoding="utf-8")
assert attempted and not failed
try:
    import invlq.plots
except ImportError as error:
    print(error)
"""


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.long
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_readme_example_runs_after_a_clean_install(route, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "lib/invlq", source / "lib/invlq", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", cwd=source)
        target = next(source.glob("dist/*.whl"))
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        for step in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "test"]):
            run("git", *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "environment", cwd=tmp_path)
    python = tmp_path / "environment" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    run(python, "-m", "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", target, cwd=tmp_path)
    assert "extra 'plots'" in run(python, "-c", CORE_ONLY, ROOT / "README.md", cwd=tmp_path)


ON_CONDA_FORGE = {"matplotlib": "matplotlib-base", "dask[distributed]": "distributed", "build": "python-build"}


def test_conda_environment_is_in_step_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = ["pip", "python" + project["requires-python"], *project["dependencies"]]
    wanted += [entry for entry in extras["dev"] if entry.startswith(("nbval", "build"))]
    for extra in ("files", "plots", "sdp", "cluster", "notebooks", "test"):
        wanted += [entry for entry in extras[extra] if not entry.startswith("invlq")]
    parts = [entry.partition(">=") for entry in wanted]
    expected = {ON_CONDA_FORGE.get(name, name) + sign + version for name, sign, version in parts}

    of_conda, of_pip = (ROOT / "environment.yml").read_text("utf-8").split("dependencies:")[1].split("- pip:")
    assert set(re.findall(r"^  - (\S+)", of_conda, re.MULTILINE)) == expected
    assert of_pip.split() == ["-", "-e", "."]


@pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make and a POSIX shell")
@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda"])
def test_make_builds_the_conda_environment_with_the_program_that_is_installed(program, tmp_path):
    (tmp_path / program).touch(mode=0o755)
    dry_run = [shutil.which("make"), "--dry-run", "test-conda"]
    commands = subprocess.check_output(dry_run, cwd=ROOT, env={"PATH": str(tmp_path)}, text=True)
    assert f"\n{program} env create" in commands


def test_every_message_can_be_printed_under_cp1252():
    """That is the encoding of redirected output on Western Windows. Docstrings and lone marks are no messages."""
    refused = []
    for path in (ROOT / "lib").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            text = node.value if isinstance(node, ast.Constant) and node not in docstrings else None
            if isinstance(text, str) and re.search(r"\w", text) and len(text.encode("cp1252", "ignore")) < len(text):
                refused.append(text)
    assert not refused


def test_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    for module in (invlq, course, examples, paper, platoon, plots):
        assert set(module.__all__) <= listed
