"""PostgreSQL and TimescaleDB: many gateways in one table, and replays change nothing."""

import re
from collections.abc import Sequence
from typing import Annotated
from urllib.parse import parse_qs, urlsplit

import asyncpg
from pydantic import AfterValidator, Field, SecretStr

from meterd.inputs.fields import Line
from meterd.model import Reading
from meterd.sinks.base import Refused, Sink, SinkOptions

# The key includes the time, as a hypertable's must.
_CREATE = """
    CREATE TABLE IF NOT EXISTS {} (
        time timestamptz NOT NULL,
        gateway text NOT NULL,
        meter text NOT NULL,
        point text NOT NULL,
        value double precision,
        text text,
        unit text NOT NULL,
        PRIMARY KEY (gateway, meter, point, time))
"""
_INSERT = """
    INSERT INTO {} (time, gateway, meter, point, value, text, unit)
    SELECT timestamptz 'epoch' + ts_ms * interval '1 millisecond', $1, meter, point, value, text, unit
    FROM unnest($2::bigint[], $3::text[], $4::text[], $5::float8[], $6::text[], $7::text[])
        AS batch (ts_ms, meter, point, value, text, unit)
    ON CONFLICT DO NOTHING
"""


def _postgres_url(url: SecretStr) -> SecretStr:
    # A stray @, / or # would make the driver take part of the password for a host, and name it in errors.
    shape = r"postgres(ql)?://([^@/?#]*@)?[\w.,%\[\]-]*((?<=\[)[\da-fA-F:]+\])?(:\d+)?([/?][^@#]*)?"
    if not re.fullmatch(shape, url.get_secret_value()):
        raise ValueError('must be like "postgresql://user@host:5432/database"; put the password in `password`')
    return url


class PostgresOptions(SinkOptions):
    url: Annotated[SecretStr, AfterValidator(_postgres_url)] = Field(
        description='write it like "postgresql://user@host/database"'
    )
    password: SecretStr | None = None
    table: Line = Field("readings", min_length=1)


class PostgresSink(Sink):
    Options = PostgresOptions
    options: PostgresOptions
    _connection: "asyncpg.Connection[asyncpg.Record] | None" = None

    async def _connect(self) -> "asyncpg.Connection[asyncpg.Record]":
        password = self.options.password.get_secret_value() if self.options.password else None
        try:
            # Cached statements would break behind PgBouncer.
            self._connection = await asyncpg.connect(
                self.options.url.get_secret_value(), password=password, timeout=15, statement_cache_size=0
            )
        except asyncpg.PostgresError as error:
            # The driver hands any option that it does not know to the server, as a setting.
            options = parse_qs(urlsplit(self.options.url.get_secret_value()).query)
            for name in options:
                if re.search(rf"parameter.*\b{re.escape(name)}\b", str(error)):
                    raise ValueError(f"meterd's driver does not have the option {name}; take it out of `url`") from None
            raise
        self._table = ".".join('"{}"'.format(part.replace('"', '""')) for part in self.options.table.split(".", 1))
        return self._connection

    async def check_receiver(self) -> str:
        try:
            connection = await self._connect()
            if await connection.fetchval("SELECT to_regclass($1)::oid", self._table) is None:
                return "PostgreSQL takes the login; the table is yet to be made"
            if not await connection.fetchval("SELECT has_table_privilege($1::text, 'INSERT')", self._table):
                raise PermissionError(f"this role may not write {self._table}; grant it INSERT")
            return "PostgreSQL takes the login, and the table can be written"
        finally:
            await self.close()

    async def open(self) -> None:
        connection = await self._connect()
        # Asked first, because CREATE needs a right that a gateway's role should not have to have.
        if await connection.fetchval("SELECT to_regclass($1)::oid", self._table) is None:
            await connection.execute(_CREATE.format(self._table))

    async def send(self, readings: Sequence[Reading]) -> None:
        assert self._connection
        times, meters, points, values, units, *_ = zip(*readings, strict=True)
        numbers = [None if isinstance(value, str) else float(value) for value in values]
        texts = [None if number == value else str(value) for number, value in zip(numbers, values, strict=True)]
        try:
            await self._connection.execute(
                _INSERT.format(self._table), self.context.gateway, times, meters, points, numbers, texts, units
            )
        except (asyncpg.DataError, asyncpg.CheckViolationError) as error:
            if "no partition" in str(error):  # its owner has yet to add one; the rows are sound
                raise
            raise Refused(str(error).partition("\n")[0]) from None

    async def close(self) -> None:
        if self._connection:
            self._connection.terminate()
