"""An evaluation's figures as text, for the terminal and the report."""

import polars as pl

from packtwin.errors import printable
from packtwin.training.evaluation.scores import CONVERGED_FOR_S, CONVERGED_POINTS

LEGEND = (
    "Errors and σ are in points of SOC. Each figure is the mean over cases, but for the largest error and the time to "
    f"converge: the median time until the error stays within {CONVERGED_POINTS:g} points for {CONVERGED_FOR_S:g} s."
)
_COLUMNS = {  # heading, format, and what stands for no value
    "scenario": ("Scenario", "{}", ""),
    "run": ("Run", "{}", ""),
    "temperature_c": ("°C", "{:g}", "none"),
    "profile": ("Profile", "{}", ""),
    "cases": ("Cases", "{}", ""),
    "mae": ("MAE", "{:.2f}", ""),
    "rmse": ("RMSE", "{:.2f}", ""),
    "max": ("Max", "{:.2f}", ""),
    "r2": ("R²", "{:.4f}", "–"),
    "within_2_std": ("In 2 σ", "{:.0%}", ""),
    "mean_std": ("σ", "{:.2f}", ""),
    "converged_s": ("Converged", "{:,.0f} s", "never"),
}
WORDS = ("Scenario", "Run", "Profile")


def as_text(table: pl.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The headings and rows."""
    shown = {name: column for name, column in _COLUMNS.items() if name in table.columns}
    rows = [
        [absent if row[name] is None else form.format(row[name]) for name, (_, form, absent) in shown.items()]
        for row in table.iter_rows(named=True)
    ]
    return [heading for heading, _, _ in shown.values()], [list(map(printable, row)) for row in rows]
