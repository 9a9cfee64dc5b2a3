"""The papers' figures and claims, each set beside what was measured."""

from statistics import mean, median
from typing import Any

from comparison.markdown import chance, met, slashed, table, verdict

NAMES = {
    "lg-hg2": "LG HG2",
    "calce-a123": "CALCE A123",
    "nasa": "NASA",
    "calce-cs2": "CALCE CS2",
    "severson": "Severson",
}
PAPER_AT_25 = {"UDDS": (0.63, 0.81, 3.08), "US06": (0.87, 1.13, 3.48), "Mixed": (0.79, 0.94, 3.63)}
PAPER_ON_UDDS = {"kf-sa-transformer": 0.63, "without Kalman": 0.65, "plain Transformer": 1.30}
PAPER_LFP = {"10degC": (1.25, 2.79), "30degC": (0.94, 2.35)}
PAPER_ENSEMBLE = {"ensemble": (3.17, 1.83), "seen": (2.69, 1.67)}
PAPER_ROWS = {
    "decision-tree": "0.005",
    "mlp": "0.27",
    "transformer": "0.35",
    "transformer without position": "1.04",
    "transformer without attention": "1.71",
    "linear": "1.25",
    "lasso": "1.34",
}
KF_SA, PCA, TDSE = "kf-sa-transformer", "pca-transformer", "tdse-transformer"
PARTS = [  # the claim, the paper's evidence, the design claimed to be worse, and the one claimed to be better
    ("Kalman denoising helps", "0.65 → 0.63", f"{KF_SA} without kalman", KF_SA),
    ("The autoencoder helps", "1.30 → 0.65", f"{KF_SA} without autoencoder", KF_SA),
    ("TDSE helps", "in plots only", f"{TDSE} without tdse", TDSE),
    ("PCA helps", "26 % less", f"{PCA} without pca", PCA),
    ("5 components beat 3", "15 % less", f"{PCA} with 3 components", PCA),
    ("5 components beat 7", "20 % less", f"{PCA} with 7 components", PCA),
    ("Dropping the LSTM helps", "0.070 → 0.053", PCA, f"{PCA} without lstm"),
    ("That beats an LSTM", "0.232 → 0.053", "lstm", f"{PCA} without lstm"),
    ("That beats a CNN", "0.188 → 0.053", "cnn", f"{PCA} without lstm"),
    ("The CNN-Transformer beats an LSTM", "at 3 of 3 temperatures", "lstm", "cnn-transformer"),
    ("The CNN-Transformer beats a GRU", "at 2 of 3, by RMSE", "gru", "cnn-transformer"),
    ("Position helps a Transformer", "RMSE 1.04 → 0.35", "transformer without position", "transformer"),
    ("Attention helps a Transformer", "RMSE 1.71 → 0.35", "transformer without attention", "transformer"),
]


def _run(score: dict[str, Any], start: str, load: str = "") -> dict[str, float]:
    (found,) = (figures for name, figures in score["runs"].items() if name.startswith(start) and load in name)
    return found


def at_25(trial: dict[str, Any], default: dict[str, Any]) -> str:
    rows = []
    for load, paper in PAPER_AT_25.items():
        seeds = [_run(score, "25degC", load) for score in trial["models"][KF_SA]]
        alone = [mean(seed[name] for seed in seeds) for name in ("mae", "rmse", "max")]
        fused = [_run(default, "25degC", load)[name] for name in ("mae", "rmse", "max")]
        reaches = f"{met(alone[0] <= paper[0])}, {sum(seed['mae'] <= paper[0] for seed in seeds)} of {len(seeds)} seeds"
        rows.append((load, slashed(paper), slashed(alone), reaches, slashed(fused), met(fused[0] <= paper[0] / 2)))
    return table(("Load", "Paper", f"`{KF_SA}` alone", "Reaches its MAE", "Default pipeline", "Halves it"), rows)


def longer(trial: dict[str, Any]) -> str:
    maes = {load: _run(trial["longer"], "25degC", load)["mae"] for load in PAPER_AT_25}
    reached = met(all(mae <= PAPER_AT_25[load][0] for load, mae in maes.items()))
    found = ", ".join(f"{mae:.2f} on {load}" for load, mae in maes.items())
    return f"With {trial['longer_steps']} steps, one seed has an MAE of {found}. It reaches all three: {reached}."


def search(trial: dict[str, Any]) -> str:
    best = trial["trials"][0]["settings"]
    chosen = " ".join(f"{name}={best[name]}" for name in ("step_s", "patch", "width", "layers", "rate"))
    return f"A search of {trial['budget_s']:.0f} s and {len(trial['trials'])} trials chose `{chosen}`."


def lfp(default: dict[str, Any], designs: dict[str, Any]) -> str:
    rows = []
    for start, paper in PAPER_LFP.items():
        ours, tdse = (
            [_run(score, start)[name] for name in ("mae", "max")] for score in (default, designs[TDSE]["none"])
        )
        beats = met(ours[0] < paper[0] and ours[1] < paper[1])
        rows.append((start.replace("degC", " °C"), slashed(paper), slashed(ours), beats, slashed(tdse)))
    return table(("Temperature", "Paper", "Default pipeline", "Beats both", f"`{TDSE}` alone"), rows)


def ablation_at_25(trial: dict[str, Any]) -> str:
    maes = {name: [score["full"]["mae"] for score in seeds] for name, seeds in trial["models"].items()}
    rows = [
        (
            name,
            paper,
            mean(_run(score, "25degC", "UDDS")["mae"] for score in trial["models"][name]),
            f"{mean(maes[name]):.2f} ({min(maes[name]):.2f} to {max(maes[name]):.2f})",
        )
        for name, paper in PAPER_ON_UDDS.items()
    ]
    whole, no_kalman, plain = (mean(maes[name]) for name in PAPER_ON_UDDS)
    by_chance = chance(maes[KF_SA])
    return (
        f"{table(('Model', 'Paper, UDDS', 'UDDS', 'All three loads'), rows)}\n\n"
        f"That Kalman denoising helps: {verdict(whole, no_kalman, by_chance)}. "
        f"That the autoencoder helps: {verdict(no_kalman, plain, by_chance)}."
    )


def optimisers(trial: dict[str, Any]) -> str:
    adam = [score["full"]["mae"] for score in trial["models"][KF_SA]]
    others = [
        f"{name.upper()} gives {score['full']['mae']:.2f}, so that Adam is better: "
        f"{verdict(mean(adam), score['full']['mae'], chance(adam))}."
        for name, score in trial["optimisers"].items()
    ]
    return "\n".join([*others, "Each has one seed and its default rate, where Adam's rate was searched."])


def parts(datasets: dict[str, Any]) -> str:
    chances = {
        name: chance([seed["none"]["full"]["mae"] for seed in found["seeds"]]) for name, found in datasets.items()
    }

    def judged(dataset: str, *designs: str) -> str:
        worse, better = (datasets[dataset]["designs"][name]["none"]["full"]["mae"] for name in designs)
        return f"{worse:.2f} → {better:.2f}, {verdict(better, worse, chances[dataset])}"

    rows = [(claim, paper, *(judged(dataset, *designs) for dataset in datasets)) for claim, paper, *designs in PARTS]
    rows.append(("Chance", "", *chances.values()))
    return table(("Claim", "Paper", *(NAMES[name] for name in datasets)), rows)


def fusion(datasets: dict[str, Any]) -> str:
    rows = []
    for dataset, found in datasets.items():
        for name in ("one-state", "full"):
            gains = {
                design: 1 - scores[name]["full"]["rmse"] / scores["none"]["full"]["rmse"]
                for design, scores in found["designs"].items()
            }
            own, helped = gains["cnn-transformer"], f"{sum(gain > 0 for gain in gains.values())} of {len(gains)}"
            rows.append((NAMES[dataset], name, f"{own:.0%}", met(own >= 0.3), f"{median(gains.values()):.0%}", helped))
    headings = ("Data", "Filter", "Off `cnn-transformer`", "30 % or more", "Median over designs", "Designs it helps")
    return table(headings, rows)


def ensemble(found: dict[str, Any]) -> str:
    labels = {
        "ensemble": "Ensemble of −20 and 0 °C",
        "single": "One model, trained on both",
        "seen": "One model, trained at the test's temperature",
    }
    rmse = {name: [found[name][fusion]["full"]["rmse"] for fusion in ("none", "one-state")] for name in labels}
    rows = [
        (
            label,
            slashed(PAPER_ENSEMBLE.get(name, ())) or "–",
            slashed(rmse[name]),
            slashed(found[name][fusion]["full"]["within_2_std"] for fusion in ("none", "one-state")),
        )
        for name, label in labels.items()
    ]
    blended, single, seen = (rmse[name][0] for name in labels)
    paper = PAPER_ENSEMBLE["ensemble"][0] / PAPER_ENSEMBLE["seen"][0]
    return (
        f"{table(('Model', 'Paper, alone / one-state', 'Here', 'Share within 2 σ'), rows)}\n\n"
        f"Alone, the ensemble has {blended / seen:.1f} times the error of a model that saw the temperature, and the "
        f"paper's {paper:.1f} times.\nAs good as the paper's: {met(blended / seen <= paper)}. "
        f"Better than one model on the same data: {met(blended < single)}. Each has one seed."
    )


def capacity(datasets: dict[str, Any]) -> str:
    rows = [
        (
            NAMES[dataset],
            row["cells"],
            f"{row['seen']:.0%}",
            *(row[name] for name in ("filter", "svm", "forest")),
            met(row["filter"] < min(row["svm"], row["forest"])),
        )
        for dataset, found in datasets.items()
        for row in found
    ]
    return table(("Data", "Cells", "Life seen", "Particle filter", "SVM", "Random forest", "The filter is best"), rows)


def leak(models: dict[str, dict[str, float]]) -> str:
    rows = [
        (
            f"`{name}`",
            PAPER_ROWS.get(name, "–"),
            rmse["shuffled"],
            rmse["trip"],
            f"{rmse['trip'] / rmse['shuffled']:.1f}",
        )
        for name, rmse in models.items()
    ]
    in_paper = sorted(PAPER_ROWS, key=lambda name: models[name]["trip"])
    return (
        f"{table(('Model', 'Paper', 'Shuffled rows', 'By trip', 'Ratio'), rows)}\n\n"
        f"The paper's best model is the decision tree. By trip it comes number {in_paper.index('decision-tree') + 1} "
        f"of the paper's {len(in_paper)}, and the best is `{in_paper[0]}`."
    )
