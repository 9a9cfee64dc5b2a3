"""The twin store: each pack's latest twin and its estimator state, in one SQLite file."""

import sqlite3
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from packtwin.errors import InputError, wrong_version
from packtwin.twin.twin import Estimate, Twin

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"PKTW")


class TwinStore:
    """Opens the store at a path, or makes it. Use it in a `with` block."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        with self._explained():
            self._database = sqlite3.connect(self._path, isolation_level=None, timeout=60)
        try:
            with self._transaction():
                self._prepare()
            with self._explained():
                self._database.execute("PRAGMA journal_mode = WAL")  # so that a reader never holds up the writer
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
            run("CREATE TABLE packs (pack_id TEXT PRIMARY KEY, time_s REAL NOT NULL, twin TEXT NOT NULL, state BLOB)")
            run("CREATE TABLE store (identity TEXT NOT NULL)")
            run("INSERT INTO store VALUES (?)", [uuid.uuid4().hex[:12]])
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
        if run("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Give the twin store a file of its own.")
        if (version := run("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
            raise wrong_version(self._path, version, FORMAT_VERSION)

    def write(self, twins: Mapping[str, Twin], states: Mapping[str, bytes]) -> None:
        """Store what `Fleet.twins` and `Fleet.save` give, all or nothing. Other packs stay as they are."""
        rows = ((name, twin.time.timestamp(), twin.model_dump_json(), states[name]) for name, twin in twins.items())
        with self._transaction():
            self._database.executemany("INSERT OR REPLACE INTO packs VALUES (?, ?, ?, ?)", rows)

    def twins(self) -> dict[str, Twin]:
        with self._explained():
            rows = self._database.execute("SELECT pack_id, twin FROM packs ORDER BY pack_id")
            return {pack_id: Twin.model_validate_json(twin) for pack_id, twin in rows}

    def states(self) -> dict[str, bytes]:
        """What `Fleet.restore` takes."""
        with self._explained():
            return dict(
                self._database.execute("SELECT pack_id, CAST(state AS BLOB) FROM packs WHERE state IS NOT NULL")
            )

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class LiveStore(TwinStore):
    """A twin store that follows a stream of estimates. The state behind them is in Kafka."""

    def identity(self) -> str:
        """Drawn when the store was made."""
        with self._explained():
            return str(self._database.execute("SELECT identity FROM store").fetchone()[0])

    def update(self, estimates: Iterable[Estimate]) -> None:
        """Keep each pack's newest. An estimate that comes again, or late, changes nothing."""
        newest = {estimate.pack_id: estimate for estimate in sorted(estimates, key=lambda estimate: estimate.time)}
        fields = set(Estimate.model_fields)
        with self._transaction():
            self._database.executemany(
                "INSERT INTO packs VALUES (?, ?, ?, NULL) ON CONFLICT (pack_id) DO UPDATE "
                "SET time_s = excluded.time_s, twin = excluded.twin WHERE excluded.time_s > time_s",
                [(name, one.time.timestamp(), one.model_dump_json(include=fields)) for name, one in newest.items()],
            )
