-- Format 1. Only the views readings, latest, events, hourly and daily are for users.

-- A change of unit starts a new series, so old rows keep theirs. So does a change in how a total is read
-- (`basis`), so that the jump is not taken for consumption.
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    unit TEXT NOT NULL,
    basis INTEGER NOT NULL,
    counter INTEGER NOT NULL,
    UNIQUE (meter, point, unit, basis)
);

-- New readings are appended here, which writes few pages. `seq` numbers all readings in commit order.
-- `value` has no type, so that integers and text stay what they are. `used` is a total's consumption.
CREATE TABLE recent (
    seq INTEGER PRIMARY KEY,
    series INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    value NOT NULL,
    used
);

-- Once an hour they move here, where one point's history lies together.
CREATE TABLE archive (
    series INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    lap INTEGER NOT NULL,
    value NOT NULL,
    PRIMARY KEY (series, ts_ms, lap)
) WITHOUT ROWID;

-- A segment is a run of archived readings within one hour whose commit order is the order of
-- (ts_ms, series), so `seq` can be worked out and need not be stored. Segments that overlap in time, as
-- after a clock step, get different laps. `shift_ms` is a correction that is yet to be applied.
CREATE TABLE segments (
    first_seq INTEGER PRIMARY KEY,
    count INTEGER NOT NULL,
    first_ms INTEGER NOT NULL,
    last_ms INTEGER NOT NULL,
    lap INTEGER NOT NULL,
    clock INTEGER NOT NULL,
    shift_ms INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX segments_by_time ON segments (last_ms);
CREATE INDEX segments_to_shift ON segments (first_seq) WHERE shift_ms <> 0;

-- One row for each series in each segment. They outlive the readings.
CREATE TABLE rollups (
    series INTEGER NOT NULL,
    hour_ms INTEGER NOT NULL,
    segment INTEGER NOT NULL,
    count INTEGER NOT NULL,
    min,
    max,
    sum REAL,
    last_ms INTEGER NOT NULL,
    last,
    used,
    first_used,
    PRIMARY KEY (series, hour_ms, segment)
) WITHOUT ROWID;

CREATE TABLE newest (
    series INTEGER PRIMARY KEY,
    seq INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    value NOT NULL
);

-- A row for each stretch in which the system clock ran evenly. `offset_ms` is its time at boot.
CREATE TABLE clocks (
    id INTEGER PRIMARY KEY,
    boot TEXT NOT NULL,
    offset_ms INTEGER NOT NULL,
    synced INTEGER NOT NULL,
    first_seq INTEGER NOT NULL,
    first_event INTEGER NOT NULL
);

CREATE TABLE log (
    id INTEGER PRIMARY KEY,
    ts_ms INTEGER NOT NULL,
    kind TEXT NOT NULL,
    detail TEXT NOT NULL,
    meter TEXT,
    point TEXT,
    value
);

CREATE TABLE raised (
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    event INTEGER NOT NULL,
    PRIMARY KEY (meter, point)
) WITHOUT ROWID;

-- The first reading and the first event that each sink has yet to acknowledge.
CREATE TABLE cursors (
    sink TEXT PRIMARY KEY,
    seq INTEGER NOT NULL,
    event INTEGER NOT NULL
) WITHOUT ROWID;

-- Readings before this one have been pruned.
CREATE TABLE pruned (seq INTEGER NOT NULL);
INSERT INTO pruned VALUES (1);

-- Typical sizes, so that the planner finds one point first and then passes over `recent` once.
ANALYZE sqlite_master;
INSERT INTO sqlite_stat1 VALUES
    ('series', 'sqlite_autoindex_series_1', '200 20 1 1 1'),
    ('recent', NULL, '40000');
ANALYZE sqlite_master;

-- Not for users. The + keeps SQLite from building an index on `recent` for every query.
CREATE VIEW samples (ts_ms, meter, point, value, unit, series, counter) AS
SELECT ts_ms, meter, point, value, unit, id, counter FROM series CROSS JOIN archive ON archive.series = series.id
UNION ALL
SELECT ts_ms, meter, point, value, unit, id, counter FROM series JOIN recent ON +recent.series = series.id;

CREATE VIEW readings (time, ts_ms, meter, point, value, unit) AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', ts_ms / 1000.0, 'unixepoch'), ts_ms, meter, point, value, unit FROM samples;

CREATE VIEW latest (time, ts_ms, meter, point, value, unit) AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', ts_ms / 1000.0, 'unixepoch'), ts_ms, meter, point, value, unit
FROM series JOIN newest ON newest.series = series.id;

CREATE VIEW events (time, ts_ms, meter, point, kind, detail, value) AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', ts_ms / 1000.0, 'unixepoch'), ts_ms, meter, point, kind, detail, value
FROM log;

-- Not for users: the pieces that hours and days are summed from.
CREATE VIEW hour_parts (ts_ms, meter, point, unit, count, min, max, sum, last_ms, last, used) AS
SELECT hour_ms, meter, point, unit, count, min, max, sum, last_ms, last, used
FROM series CROSS JOIN rollups ON rollups.series = series.id
UNION ALL
SELECT ts_ms / 3600000 * 3600000, meter, point, unit, 1, value, value, value, ts_ms, value, used
FROM series JOIN recent ON +recent.series = series.id;

-- Windows, because SQLite pushes a query's WHERE through them down to the keys, but not through GROUP BY.
CREATE VIEW hourly (time, ts_ms, meter, point, unit, min, mean, max, count, last, consumption) AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', ts_ms / 1000, 'unixepoch'), ts_ms, meter, point, unit, low,
    CASE WHEN typeof(high) <> 'text' THEN total / n END, high, n, last, round(consumed, 6)
FROM (
    SELECT ts_ms, meter, point, unit, last, row_number() OVER period AS place,
        min(min) OVER period AS low, max(max) OVER period AS high, total(sum) OVER period AS total,
        sum(count) OVER period AS n, sum(used * 1.0) OVER period AS consumed
    FROM hour_parts
    WINDOW period AS (
        PARTITION BY meter, point, unit, ts_ms ORDER BY last_ms DESC
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
)
WHERE place = 1;

CREATE VIEW daily (time, ts_ms, meter, point, unit, min, mean, max, count, last, consumption) AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', day_ms / 1000, 'unixepoch'), day_ms, meter, point, unit, low,
    CASE WHEN typeof(high) <> 'text' THEN total / n END, high, n, last, round(consumed, 6)
FROM (
    SELECT day_ms, meter, point, unit, last, row_number() OVER period AS place,
        min(min) OVER period AS low, max(max) OVER period AS high, total(sum) OVER period AS total,
        sum(count) OVER period AS n, sum(used * 1.0) OVER period AS consumed
    FROM (SELECT *, ts_ms / 86400000 * 86400000 AS day_ms FROM hour_parts)
    WINDOW period AS (
        PARTITION BY meter, point, unit, day_ms ORDER BY last_ms DESC
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
)
WHERE place = 1;
