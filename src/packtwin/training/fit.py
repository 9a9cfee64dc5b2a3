"""Fit a profile, from labelled runs to the card that describes it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from packtwin.estimators.network import Network
from packtwin.training.calibration import SEARCH_STEPS, calibrate
from packtwin.training.cell_fit import ITERATIONS, fit_cell
from packtwin.training.dataset import Dataset, leave_out
from packtwin.training.episodes import Conditions
from packtwin.training.network_fit import Curriculum, fit_network, to_onnx
from packtwin.training.transformer import WindowTransformer
from packtwin.twin.profile import Card, Profile

Stage = Callable[[str, int], Callable[[], None]]
"""Told a stage's name and its number of steps, it gives what to call after each step."""


@dataclass(frozen=True)
class Recipe:
    capacity_ah: float
    steps: int
    seed: int
    credit: str


def default_steps(dataset: Dataset) -> int:
    """Trained for long on little data, the network learns its one load through any disguise."""
    return min(max(sum(map(len, dataset.runs)) // 8, 7_000), 20_000)


def fit_profile(dataset: Dataset, recipe: Recipe, stage: Stage) -> Profile:
    """
    1. Leave some runs out, and fit the cell model and then the network on the rest.
    2. Calibrate the filter on the runs left out.
    3. Fit the cell model again on all runs, and let the network take them in. More data should only help, so
       the calibration errs on the wide side.
    """
    rng = np.random.default_rng(recipe.seed)
    torch.manual_seed(recipe.seed)
    torch.set_num_threads(1)  # The other core draws episodes, and so small a network gains little from it.
    kept, left_out = leave_out(dataset.runs)
    conditions = Conditions.of(dataset.runs)
    last_steps = recipe.steps // 4
    first_steps = recipe.steps - last_steps

    cell = fit_cell(kept, rng, stage("Cell model", ITERATIONS))
    curriculum = Curriculum(kept, cell, rng)
    tokens, _ = curriculum.draw(100)
    network = WindowTransformer(tokens)
    fit_network(network, curriculum, first_steps, 6e-3, stage("Network", first_steps))

    on_step = stage("Error bars", SEARCH_STEPS)
    ticks = min(4 * recipe.steps, 70_000)
    tuning, scores = calibrate(left_out, conditions, cell, Network(to_onnx(network, tokens)), ticks, rng, on_step)

    cell = fit_cell(dataset.runs, rng, stage("Cell model, all runs", ITERATIONS))
    fit_network(
        network, Curriculum(dataset.runs, cell, rng), last_steps, 1.5e-3, stage("Network, all runs", last_steps)
    )

    card = Card(
        architecture="window-transformer",
        credit=recipe.credit,
        capacity_ah=recipe.capacity_ah,
        seed=recipe.seed,
        steps=recipe.steps,
        runs=sorted({run.name for run in dataset.runs}),
        left_out=sorted({run.name for run in left_out}),
        labelled_share=round(dataset.labelled_share, 4),
        labels_derived=dataset.labels_derived,
        temperature_c=_rounded(conditions.temperature_c) if dataset.has_temperature else None,
        cell_voltage_v=_rounded(conditions.limits_v),
        left_out_scores={name: round(score, 3) for name, score in scores.items()},
    )
    return Profile(cell, to_onnx(network, tokens), tuning, card)


def _rounded(span: tuple[float, float]) -> tuple[float, float]:
    return round(span[0], 2), round(span[1], 2)
