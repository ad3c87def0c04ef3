-- From format 3 on, `doubts` holds every part of a total's step that was not booked with its reading. So from one
-- reading to the next, the rise equals what was booked plus the amounts here that have not been withdrawn.
-- `kind` is 'doubt'; 'step' for one that was ruled not to be use, whose `settled_by` is 0 until a person overrules
-- that; 'bridge' for one that a correction books, as across withdrawn readings; or 'mismatch'
-- for what the daily check found unaccounted for.
ALTER TABLE doubts ADD COLUMN kind TEXT NOT NULL DEFAULT 'doubt';
ALTER TABLE doubts ADD COLUMN jump INTEGER;  -- the judge's number for it
ALTER TABLE doubts ADD COLUMN made_by INTEGER;  -- the amendment, where it was not the judge
ALTER TABLE doubts ADD COLUMN withdrawn_by INTEGER;
CREATE INDEX doubts_of_a_total ON doubts (meter, point, ts_ms);
CREATE INDEX open_doubts ON doubts (ts_ms) WHERE settled_by IS NULL;

UPDATE doubts SET withdrawn_by = settled_by WHERE settled_by IN (SELECT id FROM amendments WHERE action = 'withdraw');
UPDATE doubts SET jump = (SELECT jump FROM jumps WHERE (meter, point, seq) = (doubts.meter, doubts.point, doubts.seq));

-- Steps are accounted for from this reading on.
ALTER TABLE site ADD COLUMN accounted_seq INTEGER NOT NULL DEFAULT 0;
