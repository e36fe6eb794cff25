"""What every reader checks: that a file exists, is not too large once unpacked, and is not damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._base.errors import InputError

MOST_BYTES = 2**29  # parsing takes up to fifteen times that, which is about what a laptop has


def checked_path(path: Any) -> Path:
    """The path of an existing file."""
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must be a file name; got {type(path).__name__}.") from None
    if file.is_dir():
        raise InputError(f"{file} is a folder; expected a file.")
    file.stat()
    return file


class Budget:
    """Counts the bytes that are read from a file, once unpacked. Readers spend before they allocate."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._spent = 0

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > MOST_BYTES:
            raise InputError(
                f"{self._path} holds at least {self._spent / 2**20:.0f} MiB, above the limit of {MOST_BYTES // 2**20} "
                "MiB. Split it, or load it yourself and build a Recording from the arrays."
            )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """A damaged file surfaces in a library as almost any error."""
    try:
        yield
    except (InputError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {kind}: {error}") from error
