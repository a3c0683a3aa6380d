CREATE TABLE devices (
    id         INTEGER PRIMARY KEY,
    member     TEXT NOT NULL REFERENCES members (email),
    label      TEXT NOT NULL,
    token_hash TEXT NOT NULL UNIQUE,
    created_at INTEGER NOT NULL
) STRICT;

-- The device that keeps the grant current.
ALTER TABLE grants ADD COLUMN device INTEGER;

-- Whether the member was told that it ends soon.
ALTER TABLE grants ADD COLUMN warned INTEGER NOT NULL DEFAULT 0;

CREATE INDEX grants_by_end ON grants (state, ends_at);

CREATE INDEX grants_by_member ON grants (member);

CREATE INDEX audit_by_time ON audit (at);
