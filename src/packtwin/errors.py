"""The error that this package raises for bad input, and the wording that its messages share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class InputError(ValueError):
    """A file, setting or table cannot be used. The message names the thing, the value and the way out."""


def printable(text: str) -> str:
    """Text from outside, with whatever a terminal would obey or hide written as an escape."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def quoted(value: object) -> str:
    """A name or a value from outside, printable and cut to fit in a message."""
    text = str(value)
    text = text if len(text) <= 80 else text[:79] + "…"
    return f'"{printable(text)}"'


def some(names: Sequence[str], shown: Callable[[str], str] = quoted) -> str:
    """The first three, and how many more there are."""
    return ", ".join(map(shown, names[:3])) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def first_line(error: BaseException) -> str:
    """Of a library's error, which may go on to quote a whole table."""
    return printable(str(error).strip().partition("\n")[0][:200] or type(error).__name__)


def wrong_version(thing: object, found: object, known: int) -> InputError:
    return InputError(f"{thing} has format version {found}, and this packtwin reads {known}. Upgrade packtwin.")


def describe_mistakes(error: "ValidationError", show_values: bool = True) -> str:
    """Each mistake with its key, such as `racks[2].series: input should be a valid integer, not 'x'`."""
    mistakes = []
    for mistake in error.errors()[:10]:
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in mistake["loc"]).lstrip(".")
        reason = mistake["msg"].removeprefix("Value error, ")
        if mistake["type"] == "extra_forbidden":
            reason = "there is no such key"
        elif mistake["type"] == "missing":
            reason = "this key is required"
        elif show_values and isinstance(mistake["input"], str | int | float) and mistake["type"] != "json_invalid":
            reason = f"{reason}, not {mistake['input']!r:.60}"
        mistakes.append(f"{key}: {reason[0].lower()}{reason[1:]}" if key else reason)
    return "; ".join(mistakes)
