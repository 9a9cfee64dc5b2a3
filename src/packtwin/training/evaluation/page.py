"""An evaluation as one HTML file, with its plots inside it and no script."""

import base64
import io
import warnings
from html import escape

import polars as pl
from matplotlib.figure import Figure

from packtwin.training.evaluation.scenarios import SCENARIOS
from packtwin.training.evaluation.scores import Evaluation
from packtwin.training.evaluation.tables import LEGEND, WORDS, as_text

MOST_PLOTTED = 3
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #dde2e8 }
.words { text-align: left; overflow-wrap: anywhere }
.warning { background: #fff4d6; border-left: 4px solid #c98a00; padding: .5rem .8rem }
img { max-width: 100% }
summary { cursor: pointer }
"""


def _table(table: pl.DataFrame) -> str:
    headings, rows = as_text(table)
    kinds = [' class="words"' if heading in WORDS else "" for heading in headings]

    def line(tag: str, texts: list[str]) -> str:
        cells = (f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in zip(kinds, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>\n"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def _image(figure: Figure, profiles: list[str], description: str) -> str:
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines}
    shown = [name for name in profiles if name in lines]
    legend = figure.legend([lines[name] for name in shown], shown, loc="outside upper left", ncols=3, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(file, format="png", dpi=96)
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def _by_temperature(table: pl.DataFrame, profiles: list[str]) -> str:
    scenarios = table.drop_nulls("temperature_c").partition_by("scenario")
    if not scenarios:
        return ""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, rows in zip(figure.subplots(1, len(scenarios), squeeze=False)[0], scenarios, strict=True):
        for number, profile in enumerate(profiles):
            own = rows.filter(profile=profile)
            axes.plot(own["temperature_c"], own["rmse"], "o-", color=f"C{number}", gid=profile)
        axes.set(title=rows["scenario"][0], xlabel="°C", ylim=(0, None))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("RMSE (points)")
    return _image(figure, profiles, "RMSE by temperature in each scenario")


def _worst_runs(evaluation: Evaluation, scenario: str, profiles: list[str]) -> str:
    cases = evaluation.cases.filter(scenario=scenario).sort("rmse", descending=True, maintain_order=True)
    runs = cases["run"].unique(maintain_order=True)[:MOST_PLOTTED]
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for run, (upper, lower) in zip(runs, figure.subplots(2, len(runs), sharex="col", squeeze=False).T, strict=True):
        for number, profile in enumerate(profiles):
            if (curve := evaluation.curves.get((profile, scenario, run))) is None:
                continue
            minutes, colour = curve["age_s"].to_numpy() / 60, f"C{number}"
            soc, std, truth = (100 * curve[name].to_numpy() for name in ("soc", "soc_std", "soc_ref"))
            upper.plot(minutes, soc, color=colour, linewidth=1.2, gid=profile)
            upper.plot(minutes, truth, "k--", linewidth=0.8)
            lower.plot(minutes, soc - truth, color=colour, linewidth=1.2)
            lower.fill_between(minutes, -2 * std, 2 * std, color=colour, alpha=0.15, linewidth=0)
        upper.set_title(run[:40], parse_math=False)
        lower.set_xlabel("minutes")
        upper.grid(alpha=0.3)
        lower.grid(alpha=0.3)
    figure.axes[0].set_ylabel("SOC (%), reference dashed")
    figure.axes[len(runs)].set_ylabel("error and ± 2 σ (points)")
    return _image(figure, profiles, f"SOC and its error on the worst runs in {scenario}")


def as_html(evaluation: Evaluation) -> str:
    profiles = evaluation.cases["profile"].unique(maintain_order=True).to_list()
    overall, by_temperature, by_run = evaluation.by(), evaluation.by("temperature_c"), evaluation.by("run")
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>packtwin evaluation</title><style>{_STYLE}</style><h1>SOC accuracy</h1>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in evaluation.warnings),
        f"<p>{LEGEND}</p>{_table(overall)}{_by_temperature(by_temperature, profiles)}",
    ]
    for scenario in overall["scenario"].unique(maintain_order=True):
        parts.append(f"<h2>{scenario}</h2><p>{SCENARIOS[scenario]} The plots show the runs with the largest RMSE.</p>")
        parts.append(_worst_runs(evaluation, scenario, profiles))
        for title, table in (("By temperature", by_temperature), ("By run", by_run)):
            rows = table.filter(scenario=scenario).drop("scenario")
            parts.append(f"<details><summary>{title}</summary>{_table(rows)}</details>")
    return "\n".join([*parts, "</html>\n"])
