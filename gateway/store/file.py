"""The SQLite file itself: its tables, its version, its lock, and the rescue of a damaged one."""

import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from cell_agent.errors import StateError
from gateway.errors import ServiceError
from gateway.store.codec import unseal

FILE_NAME = "state.db"
VERSION = 3
"""Version 1 lacks the table `records`. Version 2 has no packed reports, and its release cannot read any."""
APPLICATION_ID = int.from_bytes(b"pkwt")
PAGE_BYTES = 512
"""Of a new file. A commit writes every page that it touches whole, and most change by a few bytes."""
LOG_BYTES = 15_000_000
"""The write-ahead log is copied into the file at this size. A page that changed often is copied only once."""
TABLES = {
    "checkpoints": "pack TEXT PRIMARY KEY, journal_id INTEGER NOT NULL, data BLOB NOT NULL",
    "journal": "id INTEGER PRIMARY KEY, pack TEXT NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL",
    "alerts": """pack TEXT NOT NULL, kind TEXT NOT NULL, cell INTEGER NOT NULL, raised_s REAL NOT NULL,
        cleared_s REAL, data BLOB NOT NULL, PRIMARY KEY (pack, kind, cell, raised_s)""",
    "records": """pack TEXT NOT NULL, kind TEXT NOT NULL, key TEXT NOT NULL, time_s REAL NOT NULL,
        data BLOB NOT NULL, PRIMARY KEY (pack, kind, key)""",
    "outboxes": "destination TEXT PRIMARY KEY, delivered_id INTEGER NOT NULL",
    "drops": "reason TEXT PRIMARY KEY, count INTEGER NOT NULL",
    "results": """id INTEGER PRIMARY KEY, pack TEXT NOT NULL, time_s REAL NOT NULL, stored_s REAL NOT NULL,
        tier INTEGER NOT NULL, size INTEGER NOT NULL, data BLOB NOT NULL""",
}
"""In the order in which they are rescued."""
INDEX = "CREATE INDEX results_by_pack ON results (pack, time_s, tier, size)"
FAILURES = (sqlite3.Error, StateError, TypeError, ValueError, OverflowError)
"""What using the file can raise. The last three come from a value that damage has changed, or from a bug."""
DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB}
DISK_TROUBLE = {
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_NOMEM,
}


def is_disk_trouble(error: Exception) -> bool:
    return _code(error) in DISK_TROUBLE


def proves_damage(error: Exception) -> bool:
    """Whether SQLite or a checksum has found the file at fault."""
    return isinstance(error, StateError) or _code(error) in DAMAGE


def is_damaged(path: Path) -> bool:
    """Read the whole file, and hold it against its structure, its columns' types and its checksums."""
    try:
        with closing(_look_at(path, "mode=ro")) as db, closing(connect(":memory:")) as blank:
            tables = [table for table in TABLES if table != "records" or _identity(db)[1] > 1]
            return (
                db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",)
                or any(_columns(db, table) != _columns(blank, table) for table in tables)
                or not all(all(map(_checker(db, t), db.execute(f"SELECT * FROM {t}"))) for t in tables)
            )
    except FAILURES as error:
        return not is_disk_trouble(error)


def lock(folder: Path) -> sqlite3.Connection:
    """Claim the folder until the result is closed or the process dies. SQLite's lock works on every OS."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        claim = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
        try:
            claim.executescript("PRAGMA journal_mode = OFF; BEGIN IMMEDIATE")
        except sqlite3.Error:
            claim.close()
            raise
    except (OSError, sqlite3.Error) as error:
        if _code(error) == sqlite3.SQLITE_BUSY:
            raise ServiceError(
                f"{folder} is in use by another packwatch. Stop it, or give this one its own --state-dir."
            ) from None
        reason = error.strerror if isinstance(error, OSError) else error
        raise ServiceError(
            f"{folder}: cannot keep state here ({reason}). Give --state-dir a folder that you may write to."
        ) from None
    return claim


def refuse_newer(path: Path) -> None:
    """Look at the version without writing a byte to the file."""
    if not path.exists():
        return
    # An immutable connection leaves no trace, but would miss what a killed service left in its log.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with suppress(sqlite3.Error), closing(_look_at(path, mode)) as db:
        application, version = _identity(db)
        if application == APPLICATION_ID and version > VERSION:
            raise StateError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "It was left untouched. Upgrade packwatch, or use another --state-dir."
            )


def connect(path: Path | str, exclusive: bool = False) -> sqlite3.Connection:
    """Open or create the file. An exclusive connection needs no shared-memory file beside it."""
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        if exclusive:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not db.execute("SELECT 1 FROM sqlite_master").fetchall():
            tables = "".join(f"CREATE TABLE {name} ({columns});" for name, columns in TABLES.items())
            db.executescript(
                f"PRAGMA page_size = {PAGE_BYTES}; BEGIN; {tables} {INDEX}; "
                f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT"
            )
        if _identity(db) in ((APPLICATION_ID, 1), (APPLICATION_ID, 2)):
            records = f"CREATE TABLE IF NOT EXISTS records ({TABLES['records']})"
            db.executescript(f"BEGIN; {records}; PRAGMA user_version = {VERSION}; COMMIT")
        if _identity(db) != (APPLICATION_ID, VERSION):
            raise StateError("it is not a packwatch state file")
        # Some builds overwrite deleted pages with zeros, which would double the wear on an SD card.
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF; "
            f"PRAGMA journal_size_limit = {2**24}; PRAGMA temp_store = MEMORY; "
            f"PRAGMA wal_autocheckpoint = {LOG_BYTES // page_bytes(db)}"
        )
    except BaseException:
        db.close()
        raise
    return db


def page_bytes(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA page_size").fetchone()[0])


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def set_aside(path: Path) -> Path:
    """Rename a damaged file, with its write-ahead log, and return the new name."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    earlier = len(list(path.parent.glob("damaged-*.db")))
    kept = path.with_name(f"damaged-{earlier + 1}-{stamp}.db")
    for suffix in ("-wal", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    Path(f"{path}-shm").unlink(missing_ok=True)
    return kept


def rescue(damaged: Path, db: sqlite3.Connection) -> dict[str, int]:
    """Copy every row that can still be read and passes its checksum. Returns how many, by table."""
    for table in TABLES:
        insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(_columns(db, table)))})"
        with suppress(sqlite3.Error), transaction(db):
            is_sound = _checker(db, table)
            db.executemany(insert, (row for row in _readable(damaged, table) if is_sound(row)))
    return {table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in TABLES}


def _readable(damaged: Path, table: str) -> Iterator[tuple[Any, ...]]:
    """The rows before the first broken page, and those after the last."""
    for direction in ("ASC", "DESC"):
        with suppress(*FAILURES), closing(_look_at(damaged, "mode=ro")) as db:
            db.execute("PRAGMA writable_schema = ON")  # makes SQLite read a file that was cut short
            yield from db.execute(f"SELECT * FROM {table} ORDER BY rowid {direction}")
            return


def _columns(db: sqlite3.Connection, table: str) -> dict[str, str]:
    """The type of each, by name."""
    return {column[1]: column[2] for column in db.execute(f"PRAGMA table_info({table})")}


def _checker(db: sqlite3.Connection, table: str) -> Callable[[tuple[Any, ...]], bool]:
    return partial(_is_sound, table, list(_columns(db, table).values()))


def _is_sound(table: str, types: list[str], row: tuple[Any, ...]) -> bool:
    expected: dict[str, Any] = {"TEXT": str, "INTEGER": int, "REAL": float | None, "BLOB": bytes}
    if len(row) != len(types) or not all(map(isinstance, row, (expected[name] for name in types))):
        return False
    if table == "journal":
        return bool(zlib.crc32(row[-1]) == row[-2])
    try:
        return types[-1] != "BLOB" or bool(unseal(row[-1]))
    except StateError:
        return False


def _look_at(path: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)


def _identity(db: sqlite3.Connection) -> tuple[int, int]:
    return db.execute("PRAGMA application_id").fetchone()[0], db.execute("PRAGMA user_version").fetchone()[0]


def _code(error: Exception) -> int:
    """SQLite's primary result code, which is the low byte of the extended one."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF
