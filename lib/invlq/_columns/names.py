"""The one rule by which a name that the user gave finds a column or a variable."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from typing import Any

from .._base.display import first_few
from .._base.errors import InputError

_MOST_SHOWN = 40
_BY_NUMBER = re.compile(r"\(:, ?(\d+)\)")


def _spellings(name: Any) -> tuple[str, ...]:
    """A name without stray spaces, in any case, without a logger's leading # or %, and without a unit in brackets."""
    spaced = " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").split()).strip("\ufeff\"' ")
    bare = spaced.casefold().lstrip("#%/ ") or spaced
    return spaced, spaced.casefold(), bare, re.sub(r" ?(\[.*\]|\(.*\))$", "", bare)


def matches(name: Any, titles: Sequence[Any]) -> list[int]:
    """Positions of the name, under the strictest spelling that finds any: as a title, or as the tail of a path."""
    wanted = _spellings(name)
    present = [_spellings(title) for title in titles]
    if (number := _BY_NUMBER.fullmatch(wanted[0])) and name not in titles:
        return [int(number[1]) - 1] if 0 < int(number[1]) <= len(titles) else []
    for level in range(4):
        # A unit that the user spelled out must match: "v [m/s]" is not "v [km/h]".
        text = wanted[min(level, 2)]
        whole = [k for k, title in enumerate(present) if title[level] == text]
        if found := whole or [k for k, title in enumerate(present) if title[level].endswith((f".{text}", f"/{text}"))]:
            return found
    return []


def position(name: Any, titles: Sequence[Any], source: str, is_same: Callable[[int, int], bool] | None = None) -> int:
    """The position of the one title that a name means.

    Several may match if ``is_same`` finds that they hold the same numbers.
    """
    places = matches(name, titles)
    if not places:
        nearest = sorted(range(len(titles)), key=lambda k: -_likeness(name, titles[k]))
        raise InputError(f"{source}: there is no column {name!r}. Found: {_listed(nearest, titles)}.")
    if len(places) > 1 and not (is_same and all(is_same(places[0], other) for other in places[1:])):
        raise InputError(f"{source}: {name!r} is ambiguous. Name one of {_listed(places, titles)}.")
    return places[0]


def positions(names: Sequence[Any], titles: Sequence[Any], source: str) -> dict[Any, int]:
    found = {name: position(name, titles, source) for name in names}
    for name, place in found.items():
        if twins := [other for other in found if other != name and found[other] == place]:
            raise InputError(f"{source}: {name!r} and {twins[0]!r} both match only column {place + 1}.")
    return found


def _likeness(name: Any, title: Any) -> float:
    wanted = _spellings(name)[2]
    whole = _spellings(title)[2]
    return max(SequenceMatcher(None, wanted, text).ratio() for text in (whole, re.split("[./]", whole)[-1]))


def _listed(places: Sequence[int], titles: Sequence[Any]) -> str:
    """Names that can be pasted. A column whose title is blank or repeated goes by its number, as in MATLAB."""
    names = []
    for k in places[: _MOST_SHOWN + 1]:
        title = _spellings(titles[k])[0]
        is_usable = title and matches(title, titles) == [k]
        names.append(repr(title if is_usable else f"(:,{k + 1})"))
    return first_few(names, _MOST_SHOWN)
