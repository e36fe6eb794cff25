import dataclasses
from pathlib import Path

import pytest

import invlq
from invlq import paper


def rows(table):
    return [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in table.splitlines()
        if line[:3] in ("| 1", "| 2", "| 3")
    ]


@pytest.mark.parametrize("example", [1, 2, 3])
def test_printed_numbers_are_reproduced(example):
    assert paper.reproduce(example).agrees


def test_comparison_notices_one_wrong_entry(first):
    solution = invlq.solve_model_based(first.plant, first.K, [[1, 2], [0.5, 1]], (0.45, 0.9), 0.6, "paper")
    assert paper.compare(1, solution).agrees
    solution.history[5] = dataclasses.replace(solution.history[5], K=[K + 1e-3 for K in solution.history[5].K])
    assert not paper.compare(1, solution).agrees


def test_committed_table_is_current():
    stored, fresh = (
        rows((Path(__file__).parents[2] / "figures/paper_numbers.md").read_text("utf-8")),
        rows(paper.table()),
    )
    assert [row[:4] + row[5:] for row in stored] == [row[:4] + row[5:] for row in fresh]
    assert [float(row[4]) for row in stored] == pytest.approx([float(row[4]) for row in fresh], abs=2e-4)
    assert [row[2] for row in fresh if row[-1] != "agrees"] == ["P1(2,2)"]
