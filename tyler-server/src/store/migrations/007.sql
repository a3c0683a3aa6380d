-- Whether the networks of its members are on the list.
ALTER TABLE lists ADD COLUMN standing INTEGER NOT NULL DEFAULT 0;

UPDATE lists SET standing = 1 WHERE name = 'default';

-- What members are shown, and where it leads.
ALTER TABLE lists ADD COLUMN title TEXT NOT NULL DEFAULT '';

ALTER TABLE lists ADD COLUMN url TEXT;

-- The code of the language that the member last chose.
ALTER TABLE members ADD COLUMN language TEXT;

-- Whether they chose it with the switch, and not by the settings of a browser.
ALTER TABLE members ADD COLUMN language_is_chosen INTEGER NOT NULL DEFAULT 0;

-- What the overview draws, for at most 30 days. A day is counted from the Unix epoch, in UTC.
CREATE TABLE daily_counts (
    day         INTEGER PRIMARY KEY,
    sign_ins    INTEGER NOT NULL,
    turned_away INTEGER -- NULL if no agent reported a count
) STRICT;

-- So that the days before an upgrade do not look idle.
INSERT INTO daily_counts (day, sign_ins)
SELECT at / 86400, count(*) FROM audit
WHERE action IN ('member.signed-in', 'link.used', 'recovery.used')
    AND at >= (unixepoch() / 86400 - 29) * 86400 AND at <= unixepoch()
GROUP BY 1;

-- What each agent has turned away, and the last readings of its counters.
CREATE TABLE agent_counts (
    agent       INTEGER PRIMARY KEY,
    connections INTEGER NOT NULL, -- whether it counts those, and not packets
    total       INTEGER NOT NULL,
    day         INTEGER NOT NULL,
    on_day      INTEGER NOT NULL,
    readings    TEXT NOT NULL -- a JSON array
) STRICT;
