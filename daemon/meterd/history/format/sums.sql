-- A sum or difference of totals books nothing itself. From `since_ms` up to `until_ms`, its consumption is that of
-- each part times its factor, so it follows whatever is decided about them. No segment reaches across those moments.
CREATE TABLE terms (
    meter TEXT NOT NULL,
    point TEXT NOT NULL,
    unit TEXT NOT NULL,
    part_meter TEXT NOT NULL,
    part_point TEXT NOT NULL,
    factor REAL NOT NULL,
    since_ms INTEGER NOT NULL,
    until_ms INTEGER NOT NULL
);
