"""The ledger file: hash-chained records, and the design's counts after each. Rows are only ever added."""

import hashlib
import json
import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePath
from time import monotonic, sleep
from typing import Any

from carcli.errors import InputError, VerificationError

# Format 2 adds default_block_size, which a reader of format 1 would overlook, and stages after the second.
# Format 3 adds measurements, and is written only for a design that has them.
FORMAT_VERSION = 3
_WITHOUT_MEASUREMENTS = 2
APPLICATION_ID = 0x4341524C  # "CARL"
LOCK_WAIT_SECONDS = 20.0
SHORT_HASH = 16  # the characters that are printed, and the fewest that identify a record
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
CREATE TABLE records (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, patient TEXT,
    body TEXT NOT NULL, hash TEXT NOT NULL
);
CREATE INDEX by_kind ON records (kind, number);
CREATE INDEX by_patient ON records (patient);
CREATE UNIQUE INDEX enrolled_once ON records (patient) WHERE kind = 'enrollment';
CREATE TABLE counts (
    counter TEXT NOT NULL, record INTEGER NOT NULL, PRIMARY KEY (counter, record)
) WITHOUT ROWID;
"""
_CANNOT_LOCK = "cannot be locked, as on some network shares. Keep the ledger on a local disk."
_REMEDIES = {
    "SQLITE_BUSY": "is locked by another program. Close that program, or try again.",
    "SQLITE_LOCKED": "is locked by another program. Close that program, or try again.",
    "SQLITE_READONLY": "is read-only, or its folder is. Give yourself permission to write to both.",
    "SQLITE_CANTOPEN": "cannot be opened. Check the path and the permissions of the file and its folder.",
    "SQLITE_FULL": "cannot grow, because the disk is full. Free some space and try again.",
    "SQLITE_PERM": "may not be changed by you. Check the permissions of the file and its folder.",
    "SQLITE_PROTOCOL": _CANNOT_LOCK,
    **dict.fromkeys(("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_IOERR_CHECKRESERVEDLOCK"), _CANNOT_LOCK),
    "SQLITE_IOERR": "could not be read or written. Check that the disk is not full, and try again.",
    "SQLITE_NOTADB": "is not a carcli ledger. Check the path.",
}


@dataclass(frozen=True)
class Record:
    """One event in a ledger. Its hash covers its own fields and the hash of the record before it."""

    number: int
    time: str
    kind: str  # design, enrollment, stage, correction or mistake
    patient: str | None  # the ID, normalized
    text: str
    hash: str

    @property
    def body(self) -> dict[str, Any]:
        """The details of the event, parsed from its JSON text."""
        return json.loads(self.text)

    def follows(self, previous: "Record | None") -> bool:
        """Whether the hash matches this record's fields and the `previous` record."""
        return self.hash == _hash(previous, self.number, self.time, self.kind, self.patient, self.text)


def _hash(previous: Record | None, *fields: object) -> str:
    return hashlib.sha256(json.dumps([previous.hash if previous else "", *fields], default=repr).encode()).hexdigest()


class Store:
    """One transaction on a ledger."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self.connection = connection
        self.path = path

    def append(self, kind: str, patient: str | None, body: dict[str, Any]) -> Record:
        """Add a record at the end of the chain, and index any counters that it updates."""
        previous = self.latest()
        time = datetime.now(UTC).isoformat(timespec="seconds")
        fields = ((previous.number if previous else 0) + 1, time, kind, patient, json.dumps(body, sort_keys=True))
        record = Record(*fields, _hash(previous, *fields))
        self.connection.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)", (*fields, record.hash))
        counters = [(counter, record.number) for counter in body.get("counts", ())]
        self.connection.executemany("INSERT INTO counts VALUES (?, ?)", counters)
        return record

    def first(self) -> Record:
        """The first record, which holds the seed and the original design."""
        return self.required(self._checked("number = 1"))

    def latest(self, kind: str | None = None) -> Record | None:
        """The last record, or the last of one kind, or None if there is none."""
        if kind:
            return self._checked("kind = ? ORDER BY number DESC LIMIT 1", kind)
        return self._checked("1 ORDER BY number DESC LIMIT 1")

    def of_patient(self, patient: str) -> list[Record]:
        """A patient's records in order: the enrollment, then any later events."""
        numbers = self.connection.execute("SELECT number FROM records WHERE patient = ? ORDER BY number", (patient,))
        return [self.required(self._checked("number = ?", number)) for (number,) in numbers.fetchall()]

    def counts(self, counter: str) -> list[int] | None:
        """A counter's latest value, or None if it has none. An index keeps this quick however large the trial."""
        record = self._checked("number = (SELECT max(record) FROM counts WHERE counter = ?)", counter)
        return record.body["counts"][counter] if record else None

    def records(self) -> Iterator[Record]:
        """Every record in order, without checking the hashes."""
        return (Record(*row) for row in self.connection.execute("SELECT * FROM records ORDER BY number"))

    def index(self) -> set[tuple[str, int]]:
        """Every pair of a counter and the number of a record that updated it."""
        return set(self.connection.execute("SELECT counter, record FROM counts"))

    def required(self, record: Record | None) -> Record:
        """The record itself. If it is None, the ledger has lost a record and fails verification."""
        if record is None:
            raise VerificationError(
                f"{self.path}: a record is missing. Run `carcli ledger verify`, and restore a backup."
            )
        return record

    def _checked(self, condition: str, *values: object) -> Record | None:
        """The record that meets an SQL condition. Its hash is checked, so that no edit can affect an allocation."""
        record = self._select(condition, *values)
        if record and not record.follows(self._select("number = ?", record.number - 1)):
            raise VerificationError(
                f"{self.path}: record {record.number} has been changed. "
                "Run `carcli ledger verify`, and restore a backup."
            )
        return record

    def _select(self, condition: str, *values: object) -> Record | None:
        row = self.connection.execute(f"SELECT * FROM records WHERE {condition}", values).fetchone()
        return Record(*row) if row else None


@contextmanager
def opened(path: Path, write: bool) -> Iterator[Store]:
    """Open a transaction, which is committed if the block ends normally and otherwise leaves the file as it was."""
    with _errors_explained(path):
        if not path.is_file():
            raise InputError(f"{path}: there is no such ledger. `carcli enroll` creates one with its first patient.")
        if write and not path.stat().st_mode & 0o200:  # honoured for root too
            raise InputError(f"{path}: {_REMEDIES['SQLITE_READONLY']}")
        with closing(_connect(path)) as connection:
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            _check_format(connection, path)
            yield Store(connection, path)
            connection.execute("COMMIT")


def create(path: Path, header: dict[str, Any], has_measurements: bool = False) -> bool:
    """Create a ledger whose first record is `header`. Return False if another process created it first.

    The file is built under another name and then linked into place, so that it appears whole or not at all.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}.tmp")
    with _errors_explained(path):
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        try:
            with closing(_connect(draft)) as connection:
                version = FORMAT_VERSION if has_measurements else _WITHOUT_MEASUREMENTS
                connection.executescript(f"BEGIN; PRAGMA user_version = {version}; {_SCHEMA} COMMIT;")
                Store(connection, path).append("design", None, header)
            return _publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def _publish(draft: Path, path: Path) -> bool:
    """Give the draft its name, unless that is taken. A plain rename would replace another process's ledger."""
    try:
        os.link(draft, path)
    except FileExistsError:
        return False
    except OSError:  # no hard links, as on FAT and many shares
        with _creation_lock(path):
            if path.exists():
                return False
            draft.rename(path)
    return True


@contextmanager
def _creation_lock(path: Path) -> Iterator[None]:
    lock = path.with_name(f".{path.name}.creating")
    deadline = monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            if monotonic() > deadline:
                raise InputError(f"{path}: another process is creating it. If none is, remove {lock}.") from None
            sleep(0.05)
    try:
        yield
    finally:
        lock.rmdir()


def uri_of(path: PurePath) -> str:
    """The SQLite URI of an existing file. SQLite refuses a host, so a Windows share's server goes into the path."""
    location = path.as_uri().removeprefix("file:")
    return f"file:{location if location.startswith('///') else '//' + location}?mode=rw"


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(uri_of(path.resolve()), uri=True, isolation_level=None, timeout=LOCK_WAIT_SECONDS)
    try:
        connection.execute("PRAGMA synchronous = EXTRA")  # the commit, and the folder's entry, reach the disk
        connection.execute("PRAGMA fullfsync = ON")  # on macOS, a plain fsync stops at the drive's own cache
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID:
        raise InputError(f"{path}: {_REMEDIES['SQLITE_NOTADB']}")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path}: has ledger format {version}, and this carcli reads up to {FORMAT_VERSION}. Upgrade carcli."
        )


@contextmanager
def _errors_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Check its folder, permissions and free space. Nothing was recorded."
        ) from None
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "")
        kind = "_".join(name.split("_")[:2])
        if kind in ("SQLITE_CORRUPT", "SQLITE_CONSTRAINT") or str(error).startswith(("no such", "Could not decode")):
            raise VerificationError(f"{path}: is damaged ({error}). Restore it from a backup.") from None
        remedy = _REMEDIES.get(name) or _REMEDIES.get(kind) or f"cannot be used here ({error}). Try a local disk."
        raise InputError(f"{path}: {remedy} Nothing was recorded.") from None
