"""Calibrate the filter on runs that neither the cell model nor the network has seen.

First the noise model is searched, for accuracy and an honest σ together. Then σ is widened until it covers the
truth on those runs even when every one has harsh faults: the band has to hold for the pack with bad sensors, not
on average, and a few runs show only some of the ways in which the next can differ.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from packtwin.estimators.cell import CellModel
from packtwin.estimators.compiled import Floats
from packtwin.estimators.fusion import FILTER, Tuning, fuse
from packtwin.estimators.network import Network
from packtwin.training.episodes import (
    FAULTY_SHARE,
    Conditions,
    Episode,
    Source,
    disguised,
    in_the_field,
    observe,
    simulated_source,
)
from packtwin.training.runs import Run, evidence_shares

SEARCHED = [name for name in Tuning._fields if name != "std_scale"]
FACTORS = (2.0, 1.5)
"""One round of the search for each: every setting is tried this much greater and smaller."""
SEARCH_STEPS = len(SEARCHED) * len(FACTORS)
SETTLED_AFTER_S = 120.0
COVERAGE, SIMULATED_COVERAGE = 0.97, 0.93
HARSH_FAULTS = 1.4
LEAST_WIDENING = 1.2


@dataclass(frozen=True)
class Trial:
    """An episode with the network's answers to it."""

    episode: Episode
    answers: Floats

    def errors(self, cell: CellModel, tuning: Tuning) -> tuple[Floats, Floats]:
        """The filter's error and its σ, once it has had time to settle."""
        episode = self.episode
        beliefs = fuse(np.zeros(1, FILTER), cell, tuning, episode.ticks, episode.readings, self.answers)
        settled = episode.ticks["age_s"] >= min(SETTLED_AFTER_S, episode.ticks["age_s"].max())
        return (beliefs["soc"].clip(0, 1) - episode.soc)[settled], beliefs["soc_std"][settled]


def _cost(trials: Sequence[Trial], cell: CellModel, tuning: Tuning) -> float:
    costs = []
    for trial in trials:
        error, std = trial.errors(cell, tuning)
        likelihood = np.log(std) + 4.5 * np.log1p((error / std) ** 2 / 8)
        costs.append(0.5 * np.log(np.mean(error**2) + 0.005**2) + 0.3 * likelihood.mean())
    # A setting leaves its default only for a real gain.
    return float(np.mean(costs) + 0.005 * np.sum(np.log(np.divide(tuning, Tuning())) ** 2))


def _search(trials: Sequence[Trial], cell: CellModel, on_step: Callable[[], None]) -> Tuning:
    best, least = Tuning(), _cost(trials, cell, Tuning())
    with ThreadPoolExecutor(2) as pool:
        for factor in FACTORS:
            for name in SEARCHED:
                tried = [best._replace(**{name: getattr(best, name) * change}) for change in (factor, 1 / factor)]
                costs = pool.map(lambda tuning: _cost(trials, cell, tuning), tried)
                least, best = min((least, best), *zip(costs, tried, strict=True))
                on_step()
    return best


def _widening(trials: Sequence[Trial], cell: CellModel, tuning: Tuning, coverage: float) -> float:
    sigmas = [np.abs(np.divide(*trial.errors(cell, tuning))) for trial in trials]
    weights = np.concatenate([np.full(len(part), 1 / len(part)) for part in sigmas])
    return float(np.quantile(np.concatenate(sigmas), coverage, weights=weights, method="inverted_cdf")) / 2


def calibrate(
    left_out: Sequence[Run],
    conditions: Conditions,
    cell: CellModel,
    network: Network,
    ticks: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> tuple[Tuning, dict[str, float]]:
    """The tuning, and how it scores on the runs left out, in points of SOC."""
    sources = [Source.of(run, cell) for run in left_out]
    shares = evidence_shares(left_out)

    def draw_recorded() -> Source:
        """A run left out may still share its load with the others, so half of them are disguised."""
        source = sources[rng.choice(len(sources), p=shares)]
        return disguised(source, cell, rng, 0.5) if rng.random() < 0.5 else source

    def draw_simulated() -> Source:
        return simulated_source(cell, conditions, rng, 16_000)

    def make_trials(draw: Callable[[], Source], count: int, faults: float | None = None) -> list[Trial]:
        """Episodes with so many ticks in all. Without `faults`, they have the mix that the network trained on."""
        trials: list[Trial] = []
        while count > 0:
            severity = faults or float(rng.random() < FAULTY_SHARE)
            episode = observe(in_the_field(draw(), rng, 0.5, severity), cell)
            trials.append(Trial(episode, network(episode.tokens)))
            count -= len(episode.soc)
        return trials

    recorded, simulated = make_trials(draw_recorded, ticks), make_trials(draw_simulated, ticks // 2)
    tuning = _search(recorded + simulated, cell, on_step)
    widenings = (
        _widening(make_trials(draw_recorded, 2 * ticks, HARSH_FAULTS), cell, tuning, COVERAGE),
        _widening(simulated, cell, tuning, SIMULATED_COVERAGE),
    )
    tuning = tuning._replace(std_scale=max(LEAST_WIDENING, *widenings))
    results = [trial.errors(cell, tuning) for trial in recorded]
    return tuning, {
        "rmse_points": 100 * float(np.mean([np.sqrt(np.mean(error**2)) for error, _ in results])),
        "mean_std_points": 100 * float(np.mean([std.mean() for _, std in results])),
        "within_2_std": float(np.mean([np.mean(np.abs(error) <= 2 * std) for error, std in results])),
    }
