ALTER TABLE lists ADD COLUMN description TEXT NOT NULL DEFAULT '';

-- JSON arrays of emails. NULL is every member, and no approval.
ALTER TABLE lists ADD COLUMN members TEXT;

ALTER TABLE lists ADD COLUMN approvers TEXT;

ALTER TABLE lists ADD COLUMN max_seconds INTEGER NOT NULL DEFAULT 28800;

ALTER TABLE lists ADD COLUMN needs_reason INTEGER NOT NULL DEFAULT 0;

-- Only admins could put grants on the lists that exist, and an upgrade must not open them to members.
UPDATE lists SET members = '[]' WHERE name <> 'default';

ALTER TABLE grants ADD COLUMN seconds INTEGER;

ALTER TABLE grants ADD COLUMN reason TEXT NOT NULL DEFAULT '';

ALTER TABLE grants ADD COLUMN extends INTEGER;

ALTER TABLE grants ADD COLUMN decided_by TEXT;

ALTER TABLE members ADD COLUMN sso_name TEXT;

ALTER TABLE members ADD COLUMN from_file INTEGER NOT NULL DEFAULT 0;

ALTER TABLE audit ADD COLUMN country TEXT;

CREATE TABLE blocks (
    target     TEXT PRIMARY KEY, -- a range, or a country's two-letter code
    label      TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
