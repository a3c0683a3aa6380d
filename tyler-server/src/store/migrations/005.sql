-- Whether an invitation began it. Invitations themselves are links whose delivery is 'invitation'.
ALTER TABLE sessions ADD COLUMN invited INTEGER NOT NULL DEFAULT 0;

CREATE TABLE recovery_codes (
    code_hash  TEXT PRIMARY KEY,
    member     TEXT NOT NULL REFERENCES members (email),
    created_at INTEGER NOT NULL
) STRICT;
