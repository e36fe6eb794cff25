"""Run independent tasks in this process or on the caller's executor, showing progress."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import as_completed
from functools import partial
from typing import Any, TypeVar

from .errors import InputError

T = TypeVar("T")
_QUIET_SECONDS = 2  # a shorter wait needs no bar


def run_tasks(tasks: Sequence[Callable[[], T]], executor: Any, description: str, progress: bool) -> list[T | Exception]:
    """Each task's result, or the error that it raised."""
    shown = partial(with_progress, description=description, progress=progress, total=len(tasks))
    if executor is None:
        return [_outcome(task) for task in shown(tasks)]
    if hasattr(executor, "get_executor"):  # a Dask Client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client; got {executor!r}.")
    futures = [executor.submit(task) for task in tasks]
    try:
        for _ in shown(as_completed(futures)):
            pass
    except KeyboardInterrupt:
        for future in futures:
            future.cancel()
        raise
    return [_outcome(future.result) for future in futures]


def with_progress(items: Iterable[T], description: str, progress: bool, total: int) -> Generator[T, None, None]:
    """The items, with a bar once they take long. Until then there is none to import or to send to a notebook."""
    remaining = iter(items)
    quiet_until = time.monotonic() + _QUIET_SECONDS
    for done, item in enumerate(remaining, 1):
        yield item
        if progress and time.monotonic() >= quiet_until:
            from tqdm.auto import tqdm

            yield from tqdm(remaining, description, total=total, initial=done, leave=False)


def _outcome(task: Callable[[], T]) -> T | Exception:
    try:
        return task()
    except Exception as error:
        return error
