"""Keeping SQLite's connections and compiled statements while this process writes a run's events.

For each event Dagster makes a new SQLAlchemy engine, which compiles the statement again, opens the file, and on closing
waits for the disk. That is a fifth of a small run. This dialect changes neither the SQL nor the transactions. It
waits for the disk at the run's end and not at each event: in Dagster's write-ahead mode a power cut can then lose the
last events, but can't damage the file.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from sqlalchemy import Engine
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite


class _Kept(sqlite3.Connection):
    idle: list["_Kept"]


class KeepingDialect(SQLiteDialect_pysqlite):
    supports_statement_cache = True
    folder: ClassVar[Path | None] = None  # any other database, such as an export's, is treated as usual
    idle: ClassVar[dict[str, list[_Kept]]] = defaultdict(list)
    statements: ClassVar[dict[Any, Any]] = {}
    keeps = False

    @classmethod
    def engine_created(cls, engine: Engine) -> None:
        if (
            cls.folder
            and isinstance(engine.dialect, cls)
            and Path(engine.url.database or "").is_relative_to(cls.folder)
        ):
            engine.dialect.keeps = True
            engine.update_execution_options(compiled_cache=cls.statements)

    # A statement is cached under its dialect, and each engine has its own.
    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, KeepingDialect) and self.keeps and other.keeps)

    def __hash__(self) -> int:
        return 0

    def connect(self, *arguments: Any, **options: Any) -> Any:
        if not self.keeps:
            return super().connect(*arguments, **options)
        idle = self.idle[arguments[0]]
        try:
            return idle.pop()
        except IndexError:
            options.update(factory=_Kept, check_same_thread=False)
            connection = sqlite3.connect(*arguments, **options)
            connection.idle = idle
            connection.execute("PRAGMA synchronous = NORMAL")
            return connection

    def do_close(self, dbapi_connection: Any) -> None:
        if isinstance(dbapi_connection, _Kept) and self.folder:
            dbapi_connection.rollback()
            dbapi_connection.idle.append(dbapi_connection)
        else:
            dbapi_connection.close()

    def do_terminate(self, dbapi_connection: Any) -> None:
        """Close for good a connection that an error or Ctrl-C has left in doubt."""
        dbapi_connection.close()


@contextmanager
def quick_sqlite(folder: Path) -> Iterator[None]:
    """Keep the connections to the databases under `folder` until the block ends."""
    registry.register("sqlite", __name__, KeepingDialect.__name__)
    KeepingDialect.folder = folder
    try:
        yield
    finally:
        KeepingDialect.folder = None
        registry.register("sqlite", "sqlalchemy.dialects.sqlite", "dialect")
        while KeepingDialect.idle:
            for connection in KeepingDialect.idle.popitem()[1]:
                connection.close()
