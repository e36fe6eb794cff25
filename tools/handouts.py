"""Write the course for students: each solution is replaced by an empty cell. Usage: handouts.py FOLDER"""

import shutil
import sys
from pathlib import Path

import nbformat

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def is_solution(cell: nbformat.NotebookNode) -> bool:
    return "solution" in cell.metadata.get("tags", [])


def handout(path: Path) -> nbformat.NotebookNode:
    """A solution is a text cell and then a code cell. The first goes, and the second is left empty."""
    notebook, cells = nbformat.read(path, 4), []
    for cell in notebook.cells:
        if not is_solution(cell):
            cells.append(cell)
        elif cell.cell_type == "code":
            cells.append(nbformat.v4.new_code_cell(id=cell.id))
    notebook.cells = cells
    return notebook


def write(folder: Path) -> None:
    if folder.resolve() == NOTEBOOKS.resolve():
        raise SystemExit("That would overwrite the course; choose another folder.")
    shutil.copytree(NOTEBOOKS / "data", folder / "data", dirs_exist_ok=True)
    for path in NOTEBOOKS.glob("*.ipynb"):
        nbformat.write(handout(path), folder / path.name)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
