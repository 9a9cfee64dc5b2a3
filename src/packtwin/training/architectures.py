"""The architectures, each a list of shared parts, and the settings that size and train them.

Nothing heavy is imported here, so that the command line can name the choices.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from packtwin.errors import InputError

DEFAULT = "window-transformer"
OPTIMISER_RATES = {"adam": 6e-3, "sgd": 2e-2, "asgd": 1e-1}
"""The peak learning rate that each takes unless told."""
REMOVABLE = ("kalman", "autoencoder", "pca", "position", "convolution", "attention", "lstm", "tdse")
CLOSED_FORM = ("linear", "lasso", "tree", "forest")
"""These are fitted by scikit-learn, and all others by gradient descent."""
TRACE_STEPS = 128
DERIVED_CHANNELS = 12


def _setting(default: float, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True)
class Settings:
    step_s: float = _setting(1.0, 0.1, 600)  # of each of a trace's steps
    patch: int = _setting(16, 1, TRACE_STEPS // 2)  # steps in one token
    width: int = _setting(32, 2, 1024)
    layers: int = _setting(2, 1, 16)  # of attention
    heads: int = _setting(2, 1, 64)
    head_width: int = _setting(0, 0, 1024)  # at 0, the heads share the width
    kernel: int = _setting(3, 1, TRACE_STEPS)
    hidden: int = _setting(32, 2, 1024)  # of an LSTM or GRU
    components: int = _setting(5, 1, DERIVED_CHANNELS)
    dropout: float = _setting(0.0, 0, 0.9)
    optimiser: str = "adam"
    rate: float = _setting(0.0, 0, 10)  # at 0, the optimiser's own
    batch: int = _setting(128, 2, 65_536)
    alpha: float = _setting(1e-3, 1e-9, 1)  # of the lasso
    depth: int = _setting(15, 1, 64)
    leaf: int = _setting(5, 1, 10_000)
    trees: int = _setting(12, 1, 1000)

    @property
    def peak_rate(self) -> float:
        return self.rate or OPTIMISER_RATES[self.optimiser]


_DESCENT = ("optimiser", "rate", "batch")
_SETTINGS_OF = {
    "windows": ("width", "layers", "heads", *_DESCENT),
    "tokens": ("step_s", "patch", "width", "dropout", *_DESCENT),
    "summary": ("step_s",),
    "pca": ("components",),
    "convolution": ("kernel",),
    "attention": ("layers", "heads", "head_width"),
    "lstm": ("hidden",),
    "gru": ("hidden",),
    "dense": ("width", *_DESCENT),
    "lasso": ("alpha",),
    "tree": ("depth", "leaf"),
    "forest": ("depth", "leaf", "trees"),
}


@dataclass(frozen=True)
class Architecture:
    parts: tuple[str, ...]
    """In the order in which a sample meets them."""
    settings: Settings = Settings()
    paper: Mapping[str, Any] = field(default_factory=dict)
    """What differs at the paper's size."""


ARCHITECTURES = {
    DEFAULT: Architecture(("windows",), Settings(width=40, batch=256)),
    "kf-sa-transformer": Architecture(("kalman", "tokens", "autoencoder", "position", "attention"), paper={"patch": 1}),
    "cnn-transformer": Architecture(
        ("tokens", "convolution", "pooling", "position", "attention"),
        Settings(patch=8),
        {"patch": 1, "width": 20, "kernel": 120, "dropout": 0.13},
    ),
    "tdse-transformer": Architecture(
        ("tokens", "position", "convolution", "convolution", "attention", "tdse"),
        paper={"patch": 1, "width": 64, "layers": 4, "heads": 8},
    ),
    "pca-transformer": Architecture(
        ("kalman", "derived", "pca", "tokens", "position", "convolution", "mask", "attention", "lstm"),
        paper={"patch": 1, "width": 64, "heads": 4, "head_width": 32, "hidden": 50},
    ),
    "transformer": Architecture(("tokens", "position", "attention"), paper={"patch": 1}),
    "lstm": Architecture(("tokens", "lstm"), Settings(patch=8), {"patch": 1, "hidden": 50}),
    "gru": Architecture(("tokens", "gru"), Settings(patch=8), {"patch": 1}),
    "cnn": Architecture(("tokens", "convolution", "pooling", "convolution"), Settings(patch=8), {"patch": 1}),
    "mlp": Architecture(("summary", "dense")),
    "linear": Architecture(("summary", "linear")),
    "lasso": Architecture(("summary", "lasso")),
    "decision-tree": Architecture(("summary", "tree")),
    "random-forest": Architecture(("summary", "forest"), paper={"trees": 100}),
}


@dataclass(frozen=True)
class Design:
    """An architecture as it is to be built."""

    name: str
    without: tuple[str, ...]
    settings: Settings
    fixed: frozenset[str] = frozenset()
    """The settings that were asked for, which a search leaves alone."""

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(part for part in ARCHITECTURES[self.name].parts if part not in self.without)

    @property
    def descends(self) -> bool:
        return self.parts[-1] not in CLOSED_FORM

    def used(self) -> dict[str, Any]:
        """The settings that its parts take."""
        return {name: getattr(self.settings, name) for part in self.parts for name in _SETTINGS_OF.get(part, ())}

    def changed(self, **settings: Any) -> "Design":
        return replace(self, settings=replace(self.settings, **settings))


def removable_parts(name: str) -> list[str]:
    """An architecture cannot go without the part that it is named after."""
    return [part for part in REMOVABLE if part in ARCHITECTURES[name].parts and part != name]


def _value(name: str, given: object) -> int | float | str:
    if name == "optimiser":
        if given not in OPTIMISER_RATES:
            raise InputError(f'There is no optimiser "{given}". Choose from: {", ".join(OPTIMISER_RATES)}.')
        return str(given)
    setting = next(setting for setting in fields(Settings) if setting.name == name)
    (low, high), whole = setting.metadata["range"], setting.type is int
    try:
        value = int(str(given)) if whole else float(str(given))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        kind = "a whole number" if whole else "a number"
        raise InputError(f'The setting {name} must be {kind} from {low:g} to {high:g}, not "{given}".')
    return value


def choose_design(
    name: str = DEFAULT,
    without: Sequence[str] = (),
    paper_size: bool = False,
    given: Mapping[str, object] | None = None,
) -> Design:
    if name not in ARCHITECTURES:
        raise InputError(f'There is no architecture "{name}". Choose from: {", ".join(ARCHITECTURES)}.')
    architecture, given = ARCHITECTURES[name], given or {}
    removable = removable_parts(name)
    for part in without:
        if part not in removable:
            way = f"Choose from: {', '.join(removable)}" if removable else "Leave out --without"
            raise InputError(f'{name} cannot go without "{part}". {way}.')
    paper = architecture.paper if paper_size else {}
    design = Design(name, tuple(sorted(set(without))), architecture.settings, frozenset({*paper, *given}))
    for setting in given:
        if setting not in design.used():
            raise InputError(f'{name} has no setting "{setting}" here. It has: {", ".join(design.used())}.')
    design = design.changed(**{**paper, **{setting: _value(setting, value) for setting, value in given.items()}})
    settings = design.settings
    if TRACE_STEPS % settings.patch:
        raise InputError(f"The setting patch must divide {TRACE_STEPS}, and {settings.patch} does not. Try 4, 8 or 16.")
    if "heads" in design.used() and not settings.head_width and settings.width % settings.heads:
        raise InputError(
            f"{settings.heads} heads cannot share a width of {settings.width}. Make it a multiple of them."
        )
    return design
