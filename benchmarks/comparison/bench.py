"""Where the comparison finds its data and keeps what it has done."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Bench:
    data: Path
    cache: Path
    steps: int
    seconds: dict[str, float] = field(default_factory=dict)
    """Of processor time, for each result, whenever it was measured."""

    def files(self, dataset: str, split: str, *patterns: str) -> list[Path]:
        folder = self.data / "soc" / dataset / split
        return sorted(path for pattern in patterns or ["*"] for path in folder.glob(f"{pattern}.parquet"))

    def folder(self, key: str, budgeted: bool = True) -> Path:
        return self.cache / (f"{self.steps}-steps" if budgeted else "any-steps") / key

    def remembered(self, key: str, measure: Callable[[], Any], budgeted: bool = True) -> Any:
        path = self.folder(key, budgeted) / "result.json"
        if not path.exists():
            started = time.process_time()
            kept = {"result": measure(), "seconds": time.process_time() - started}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".partial").write_text(json.dumps(kept), encoding="utf-8")
            path.with_suffix(".partial").replace(path)
            print(f"{key}: {kept['seconds']:.0f} s", flush=True)
        kept = json.loads(path.read_bytes())
        self.seconds[key] = kept["seconds"]
        return kept["result"]
