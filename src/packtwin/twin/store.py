"""The twin store: each pack's latest twin and its estimator state, in one SQLite file."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from packtwin.errors import InputError, wrong_version
from packtwin.twin.twin import Twin

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"PKTW")


class TwinStore:
    """Opens the store at a path, or makes it. Use it in a `with` block."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        with self._explained():
            self._database = sqlite3.connect(self._path, isolation_level=None)
        try:
            with self._transaction():
                self._prepare()
        except InputError:
            self.close()
            raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(f"{self._path} cannot be used as a twin store: {error}.") from error

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained(), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield

    def _prepare(self) -> None:
        run = self._database.execute
        if not run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            run("CREATE TABLE packs (pack_id TEXT PRIMARY KEY, twin TEXT NOT NULL, state BLOB NOT NULL)")
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
        if run("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Give the twin store a file of its own.")
        if (version := run("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
            raise wrong_version(self._path, version, FORMAT_VERSION)

    def write(self, twins: Mapping[str, Twin], states: Mapping[str, bytes]) -> None:
        """Store what `Fleet.twins` and `Fleet.save` give, all or nothing. Other packs stay as they are."""
        rows = ((pack_id, twin.model_dump_json(), states[pack_id]) for pack_id, twin in twins.items())
        with self._transaction():
            self._database.executemany("INSERT OR REPLACE INTO packs VALUES (?, ?, ?)", rows)

    def twins(self) -> dict[str, Twin]:
        with self._explained():
            rows = self._database.execute("SELECT pack_id, twin FROM packs ORDER BY pack_id")
            return {pack_id: Twin.model_validate_json(twin) for pack_id, twin in rows}

    def states(self) -> dict[str, bytes]:
        """What `Fleet.restore` takes."""
        with self._explained():
            return dict(self._database.execute("SELECT pack_id, CAST(state AS BLOB) FROM packs ORDER BY pack_id"))

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
