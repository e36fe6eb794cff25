"""Write a folder for students that works alone: the notebooks without solutions, their data, and the library.

Usage: handouts.py FOLDER
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[1]
NOTEBOOKS = ROOT / "notebooks"
READ_ME = """# invlq: the course

With Python 3.11 or later, run these in this folder. Figures are saved in `figures`.

    python -m pip install -r requirements.txt
    python -m jupyterlab 00_start_here.ipynb
"""


PAGES = ("api.md", "method.md", "logs.md", "data.md", "benchmarks.md")
ON_SOLUTIONS = "Each solution is folded. Click it to open it.\n\n"


def is_solution(cell: nbformat.NotebookNode) -> bool:
    return "solution" in cell.metadata.get("tags", [])


def handout(path: Path) -> nbformat.NotebookNode:
    """A solution is a text cell and then a code cell. The first goes, and the second is left empty."""
    notebook, cells = nbformat.read(path, 4), []
    for cell in notebook.cells:
        if not is_solution(cell):
            cell.source = cell.source.replace(ON_SOLUTIONS, "")
            cell.source = cell.source.replace("](../docs/", "](docs/").replace("](../figures/", "](figures/")
            cells.append(cell)
        elif cell.cell_type == "code":
            cells.append(nbformat.v4.new_code_cell(id=cell.id))
    notebook.cells = cells
    return notebook


def page(name: str) -> str:
    """A page of the manual, with links that work beside the notebooks. The reference exists only on the site."""
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    return text.replace("](../notebooks/", "](../").replace(", or the [reference](reference.rst)", "")


def write_lessons(folder: Path) -> None:
    """The notebooks, their data, the manual, and the figures that either links to."""
    shutil.copytree(NOTEBOOKS / "data", folder / "data", dirs_exist_ok=True)
    for name in ("docs", "figures"):
        (folder / name).mkdir(exist_ok=True)
    for path in NOTEBOOKS.glob("*.ipynb"):
        nbformat.write(handout(path), folder / path.name)
    for name in PAGES:
        (folder / "docs" / name).write_text(page(name), encoding="utf-8")
    for path in [*folder.glob("*.ipynb"), *folder.glob("docs/*.md")]:
        for name in re.findall(r"\]\((?:\.\./)?figures/([^)]+)\)", path.read_text(encoding="utf-8")):
            for figure in (ROOT / "figures").glob(f"{Path(name).stem}.*"):
                shutil.copy(figure, folder / "figures")


def write_wheel(folder: Path) -> str:
    """Gives its name. It is built from a copy, since a build leaves files beside the source."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(ROOT / "lib/invlq", Path(scratch, "lib/invlq"))
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, scratch)
        subprocess.run([sys.executable, "-m", "build", "--wheel", scratch], check=True, stdout=subprocess.DEVNULL)
        (wheel,) = Path(scratch).glob("dist/*.whl")
        shutil.copy(wheel, folder)
    return wheel.name


def write(folder: Path) -> None:
    if folder.resolve() in (ROOT.resolve(), NOTEBOOKS.resolve()):
        raise SystemExit("That would overwrite the course; choose another folder.")
    write_lessons(folder)
    shutil.copy(ROOT / "constraints.txt", folder)
    requirements = f"-c constraints.txt\n./{write_wheel(folder)}[notebooks]\n"
    (folder / "requirements.txt").write_text(requirements, encoding="utf-8")
    (folder / "README.md").write_text(READ_ME, encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
