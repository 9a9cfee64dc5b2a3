"""The error that this package raises for bad input."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class InputError(ValueError):
    """A file, setting or table cannot be used. The message names the thing, the value and the way out."""


def printable(text: str) -> str:
    """A name from outside, fit for a terminal."""
    return text if text.isprintable() else repr(text)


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
