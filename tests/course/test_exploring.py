"""The notebooks as a student meets them: figures that can be read, and cells that can be run again in any order."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from in_process import NOTEBOOKS, opened, with_a_typed_game
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

from invlq import plots

COURSE = NOTEBOOKS[:6]


def blemishes(figure):
    """Each text that is drawn with a dollar sign in it, and each pair of tick labels that overlap."""
    drawn, draw = {}, Text.draw

    def noting_the_place(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer)

    figure.draw_without_rendering()  # settles the layout
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", noting_the_place)
        figure.draw_without_rendering()

    found = []
    for text in drawn:
        words = text.get_text()
        if r"\$" in words or ("$" in words and not (text.get_parse_math() and is_math_text(words))):
            found.append(words)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            labels = [label for label in axis.get_ticklabels(which="both") if label in drawn]
            for first, second in combinations(labels, 2):
                if drawn[first].overlaps(drawn[second]):
                    found.append((first.get_text(), second.get_text()))
    return found


def test_blemishes_are_seen():
    figure, (left, right) = plots.panels(2)
    plots.lines(left, [0, 1], {"$Q_i$": [0, 1]}, xlabel="typeset $x$", ylabel="open $x")
    right.set_xticks([0, 0.01, 1], ["one", "two", "far"])
    assert set(blemishes(figure)) == {"$Q_i$", "open $x", ("one", "two")}
    plt.close(figure)


def explore(path, folder, edit=list, **parameters):
    """Run all, and look at each figure. Then run every cell again, backwards, and in the course also at random."""
    with opened(path, folder, edit, **parameters) as notebook:
        first = {k: notebook.run(k) for k in notebook.cells}
        assert not {k: found for k in first for figure in first[k].figures if (found := blemishes(figure))}

        order = list(reversed(first))
        if path in COURSE:
            order += np.random.default_rng(0).permutation(order).tolist()
        for k in order:
            again = notebook.run(k)
            if path in COURSE:  # the others draw new noise, or measure times
                assert (again.printed, again.shown) == (first[k].printed, first[k].shown), f"cell {k}"


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_going_back_after_run_all(path, tmp_path):
    explore(path, tmp_path, **{"repeats": 1} if path.stem == "10_benchmarks" else {})


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS[2:5], ids=lambda path: path.stem)
@pytest.mark.parametrize("own", [{"edit": with_a_typed_game}, {"model": "random_game(4, 3)"}], ids=["typed", "named"])
def test_going_back_after_a_game_of_ones_own(path, own, tmp_path):
    explore(path, tmp_path, **own)
