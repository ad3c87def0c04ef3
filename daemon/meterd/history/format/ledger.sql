-- The tables that format 2 adds: what was decided about totals, by the judge and by people.

-- The consumption of those archived readings for which the view `filed` would predict something else.
CREATE TABLE steps (
    segment INTEGER NOT NULL,
    series INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    used NOT NULL,
    PRIMARY KEY (segment, series, ts_ms)
) WITHOUT ROWID;

-- The judge's memory of each total, as JSON. It is written only when more has changed than the last reading.
CREATE TABLE memories (
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    memory TEXT NOT NULL,
    PRIMARY KEY (meter, point)
) WITHOUT ROWID;

-- The reading at which each of a total's latest jumps came, so that all from there on can be withdrawn.
CREATE TABLE jumps (
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    jump INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    PRIMARY KEY (meter, point, jump)
) WITHOUT ROWID;

-- Amounts that may or may not have been used. Those found in format 1 have been counted already.
-- `settled_by` is the amendment that accepted, dismissed or withdrew it.
CREATE TABLE doubts (
    id INTEGER PRIMARY KEY,
    ts_ms INTEGER NOT NULL,
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    unit TEXT NOT NULL,
    amount REAL NOT NULL,
    detail TEXT NOT NULL,
    is_counted INTEGER NOT NULL DEFAULT 0,
    seq INTEGER,
    settled_by INTEGER
);

-- Every change to the past, in order. `scope` is JSON: what it takes to repeat the change in a copy.
CREATE TABLE amendments (
    id INTEGER PRIMARY KEY,
    ts_ms INTEGER NOT NULL,
    action TEXT NOT NULL,
    detail TEXT NOT NULL,
    reason TEXT NOT NULL,
    is_automatic INTEGER NOT NULL,
    scope TEXT NOT NULL,
    undone_by INTEGER
);

-- Consumption that amendments add, or take away.
CREATE TABLE corrections (
    amendment INTEGER NOT NULL,
    ts_ms INTEGER NOT NULL,
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    unit TEXT NOT NULL,
    amount REAL NOT NULL
);

-- `timezone` is the config's, or empty for the system's. Segments before `cut_seq` end at its midnights.
CREATE TABLE site (timezone TEXT NOT NULL, cut_seq INTEGER NOT NULL);
INSERT INTO site VALUES ('', 0);

-- The site's offset from UTC, with a row for each change, so that plain SQL can tell its days.
CREATE TABLE zone (since_ms INTEGER PRIMARY KEY, offset_ms INTEGER NOT NULL);
INSERT INTO zone VALUES (0, 0);
