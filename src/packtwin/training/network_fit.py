"""Train the network on episodes, and export it to ONNX."""

import logging
import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from packtwin.estimators.cell import CellModel
from packtwin.estimators.network import INPUT
from packtwin.training.episodes import (
    FAULTY_SHARE,
    LONGEST_S,
    Conditions,
    Source,
    disguised,
    in_the_field,
    observe,
    simulated_source,
)
from packtwin.training.runs import Run, evidence_shares

BATCH = 256
STEPS_A_ROUND = 500
EPISODES_A_ROUND = 900
ROUNDS_KEPT = 12
EPISODES_A_DISGUISE = 3

Examples = tuple[Tensor, Tensor]
"""Tokens, and the true SOC."""


class Curriculum:
    """An endless supply of examples: a few ticks from each of many episodes, recorded and simulated."""

    def __init__(self, runs: Sequence[Run], cell: CellModel, rng: np.random.Generator) -> None:
        self._cell, self._rng = cell, rng
        self._recorded = [Source.of(run, cell) for run in runs]
        self._conditions = Conditions.of(runs)
        # Many runs bring their own variety. With few, simulation and disguise have to supply it.
        self._variety = min(len(runs) / 60, 1.0)
        # A day-long trickle is common in a lab. In a station, what looks like one is a rest with a sensor offset.
        shares = evidence_shares(runs) * [0.3 if np.abs(run.current_c).max() < 0.1 else 1.0 for run in runs]
        self._shares = shares / shares.sum()

    def _recorded_source(self) -> Source:
        source = self._recorded[self._rng.choice(len(self._recorded), p=self._shares)]
        if self._rng.random() < 0.5 * self._variety:
            return source
        return disguised(source, self._cell, self._rng, 1.0 - 0.5 * self._variety)

    def draw(self, episodes: int = EPISODES_A_ROUND) -> Examples:
        rng, tokens, socs = self._rng, [], []
        pending: list[Source] = []
        for _ in range(episodes):
            # Short episodes are cheap, and the first hour is where there is least to go on.
            longest_s, ticks = (3000.0, 16) if rng.random() < 0.55 else (LONGEST_S, 80)
            if rng.random() < 0.5 + 0.3 * self._variety:
                pending = pending or [self._recorded_source()] * EPISODES_A_DISGUISE
                source = pending.pop()
            else:
                seconds = int(longest_s * rng.uniform(0.4, 1) ** 2) + 4000
                source = simulated_source(self._cell, self._conditions, rng, seconds)
            faults = float(rng.random() < FAULTY_SHARE)
            episode = observe(in_the_field(source, rng, 1.0 - 0.5 * self._variety, faults, longest_s), self._cell)
            chosen = np.unique(rng.integers(len(episode.soc), size=ticks))
            tokens.append(episode.tokens[chosen])
            socs.append(episode.soc[chosen].astype(np.float32))
        return torch.from_numpy(np.concatenate(tokens)), torch.from_numpy(np.concatenate(socs))


def _loss(answer: Tensor, soc: Tensor) -> Tensor:
    """The SOC learns from its error in units of its own σ, softened. The variance learns by likelihood."""
    error, variance = answer[:, 0] - soc, answer[:, 1]
    scale = (variance.detach() + 0.004**2) ** 0.25 * 0.1
    accuracy = ((error**2 + variance.detach()).sqrt() / scale).mean()
    likelihood = 0.5 * variance.log() + 4.5 * torch.log1p(error.detach() ** 2 / (6 * variance))
    return accuracy + 0.3 * likelihood.mean()


def fit_network(
    network: nn.Module, curriculum: Curriculum, steps: int, peak_rate: float, on_step: Callable[[], None]
) -> None:
    """AdamW on a cosine schedule. A second thread draws fresh episodes, so that none is seen often enough to learn."""
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.03, fused=True)
    rounds: deque[Examples] = deque(maxlen=ROUNDS_KEPT)
    episodes = min(EPISODES_A_ROUND, 2 * steps)
    network.train()
    with ThreadPoolExecutor(1) as drawer:
        drawing = drawer.submit(curriculum.draw, episodes)
        for step in range(steps):
            if step % STEPS_A_ROUND == 0:
                rounds.append(drawing.result())
                tokens, soc = (torch.cat(part) for part in zip(*rounds, strict=True))
                if step + STEPS_A_ROUND < steps:
                    drawing = drawer.submit(curriculum.draw, episodes)
            share = (step + 1) / steps
            for group in optimiser.param_groups:
                group["lr"] = peak_rate * min(share / 0.03, 1) * (0.505 + 0.495 * math.cos(math.pi * share))
            rows = torch.randint(len(soc), (BATCH,))
            optimiser.zero_grad()
            torch.autograd.backward(_loss(network(tokens[rows]), soc[rows]))
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimiser.step()
            on_step()


def to_onnx(network: nn.Module, tokens: Tensor) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            network.eval(),
            (tokens[:8],),
            input_names=[INPUT],
            output_names=["soc_and_variance"],
            dynamic_shapes=({0: torch.export.Dim("ticks")},),
            dynamo=True,
            verbose=False,
        )
    if program is None:
        raise RuntimeError("torch did not export the network")
    model = program.model_proto
    # The exporter's notes hold stack traces, with the paths of the machine that trained.
    graph = model.graph
    parts: list[Any] = [model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer]
    for part in parts:
        del part.metadata_props[:]
    return bytes(model.SerializeToString())
