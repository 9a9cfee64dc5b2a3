"""Tables and verdicts as text."""

from collections.abc import Iterable, Sequence


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(headings), "|" + "---|" * len(headings), *map(line, rows)])


def slashed(figures: Iterable[float]) -> str:
    return " / ".join(f"{figure:.2f}" for figure in figures)


def met(reached: bool) -> str:
    return "yes" if reached else "**no**"


def chance(*by_seed: Sequence[float]) -> float:
    return 2 * max(max(figures) - min(figures) for figures in by_seed)


def verdict(claimed_better: float, other: float, by_chance: float) -> str:
    """Of the claim that the first error is the lower."""
    if abs(claimed_better - other) <= by_chance:
        return "within chance"
    return "holds" if claimed_better < other else "**reversed**"
