import ast
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import invlq
from invlq._base.errors import ignoring


def test_threads_that_hide_warnings_leave_no_filter_behind():
    """Left to themselves, the first would leave while the second is inside, which then restores the first's filter."""
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def first():
        with ignoring("one"):
            first_is_in.set()
            second_is_in.wait(0.1)
        first_is_out.set()

    def second():
        first_is_in.wait()
        with ignoring("two"):
            second_is_in.set()
            first_is_out.wait()

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        for future in [threads.submit(first), threads.submit(second)]:
            future.result()
    assert warnings.filters == before


def test_only_the_named_warnings_are_hidden():
    with pytest.warns(UserWarning) as caught, ignoring("one"):
        warnings.warn("one", stacklevel=1)
        warnings.warn("two", stacklevel=1)
    assert [str(each.message) for each in caught] == ["two"]


def test_nothing_else_in_the_library_touches_the_filters():
    users = set()
    for path in Path(invlq.__file__).parent.rglob("*.py"):
        names = {node.attr for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)}
        if names & {"catch_warnings", "filterwarnings", "simplefilter"}:
            users.add(path.name)
    assert users == {"errors.py"}
