"""A profile: all that was learnt about one cell type, kept as a folder of JSON and ONNX."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError

from packtwin.errors import InputError, describe_mistakes, wrong_version
from packtwin.estimators.cell import BRANCHES, RESISTANCES, SOC_NODES, CellModel
from packtwin.estimators.fusion import Tuning
from packtwin.estimators.network import Network
from packtwin.estimators.windows import FEATURES, TOKENS

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parents[1] / "profiles"
MANIFEST, CELL, NETWORK = "profile.json", "cell.json", "network.onnx"


class Card(BaseModel):
    """Where a profile came from, and how it did."""

    architecture: str
    credit: str
    capacity_ah: float
    seed: int
    steps: int
    runs: list[str]
    left_out: list[str]
    labelled_share: float
    labels_derived: bool
    temperature_c: tuple[float, float] | None
    cell_voltage_v: tuple[float, float]
    left_out_scores: dict[str, float]


class _Manifest(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format_version: int
    tuning: dict[str, PositiveFloat]
    card: Card


@dataclass(frozen=True, eq=False)
class Profile:
    cell: CellModel
    onnx_model: bytes
    tuning: Tuning
    card: Card

    @cached_property
    def network(self) -> Network:
        return Network(self.onnx_model)

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for two profiles just when estimator state means the same under both."""
        digest = hashlib.sha256(self.onnx_model)
        for part in (*self.cell, self.tuning):
            digest.update(np.asarray(part, dtype="<f8").tobytes())
        return digest.digest()[:16]


def shipped_names() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{MANIFEST}"))


def save_profile(profile: Profile, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tables = {name: np.round(table, 6).tolist() for name, table in profile.cell._asdict().items()}
    manifest = _Manifest(format_version=FORMAT_VERSION, tuning=profile.tuning._asdict(), card=profile.card)
    (folder / CELL).write_text(json.dumps(tables, separators=(",", ":")) + "\n", encoding="utf-8")
    (folder / NETWORK).write_bytes(profile.onnx_model)
    (folder / MANIFEST).write_text(manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")


def load_profile(name: str | Path) -> Profile:
    """Open a shipped profile by its name, or any other by its folder."""
    folder = SHIPPED / name if name in shipped_names() else Path(name)
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f'There is no profile "{name}". Give one of {", ".join(shipped_names())}, '
            f"or a folder with a {MANIFEST}, as `packtwin train` writes."
        )
    manifest = _read_manifest(folder / MANIFEST)
    try:
        profile = Profile(
            _read_cell(folder / CELL), (folder / NETWORK).read_bytes(), Tuning(**manifest.tuning), manifest.card
        )
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Copy the whole profile folder.") from error
    try:
        profile.network(np.zeros((2, TOKENS, FEATURES), dtype=np.float32))
    except Exception as error:  # onnxruntime's errors share no base class
        raise InputError(f"{folder / NETWORK} is not a network that packtwin can run: {error}") from error
    return profile


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}. Copy or train the profile again.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object. Copy or train the profile again.")
    return content


def _read_manifest(path: Path) -> _Manifest:
    content = _read_json(path)
    if content.get("format_version") != FORMAT_VERSION:
        raise wrong_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        manifest = _Manifest.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {describe_mistakes(error)}") from error
    if set(manifest.tuning) != set(Tuning._fields):
        raise InputError(f"{path}: tuning must have just these keys: {', '.join(Tuning._fields)}.")
    return manifest


def _read_cell(path: Path) -> CellModel:
    """Compiled code does not check its indices, so every shape is checked here."""
    content = _read_json(path)
    try:
        tables: dict[str, Any] = {name: np.array(content[name], dtype=np.float64) for name in CellModel._fields}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}. Copy or train the profile again.") from error
    rows = max(tables["self_heating"].size, 2)
    shapes = {
        "open_circuit_v": (rows, SOC_NODES, 2),
        "resistance_v": (rows, SOC_NODES, RESISTANCES),
        "error_v": (rows, SOC_NODES, 2),
        "diffusion": (rows, BRANCHES),
        "self_heating": (rows,),
    }
    for name, table in tables.items():
        if table.shape != shapes.get(name, ()) or not np.isfinite(table).all():
            raise InputError(
                f"{path}: {name} must be finite numbers of shape {shapes.get(name, ())}, not {table.shape}."
            )
        tables[name] = table if name in shapes else float(table)
    return CellModel(**tables)
