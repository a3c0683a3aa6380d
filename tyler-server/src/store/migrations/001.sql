-- Times are Unix seconds. A row's columns are the fields of its record in src/access.

-- Single values: schema_version, last_id, snapshot_version, and what the server last ran with.
CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;

CREATE TABLE members (
    email      TEXT PRIMARY KEY,
    created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE lists (
    name       TEXT PRIMARY KEY,
    created_at INTEGER NOT NULL
) STRICT;

INSERT INTO lists VALUES ('default', unixepoch());

CREATE TABLE agents (
    id          INTEGER PRIMARY KEY,
    name        TEXT NOT NULL,
    fingerprint TEXT UNIQUE,
    key_hash    TEXT NOT NULL,
    lists       TEXT NOT NULL, -- a JSON array of names
    created_at  INTEGER NOT NULL,
    revoked_at  INTEGER
) STRICT;

-- Past grants stay as history, so their member and list may be gone: no foreign keys on those.
CREATE TABLE grants (
    id         INTEGER PRIMARY KEY,
    list       TEXT NOT NULL,
    cidr       TEXT NOT NULL,
    member     TEXT,
    agent      INTEGER REFERENCES agents (id),
    label      TEXT NOT NULL,
    time_boxed INTEGER NOT NULL,
    state      TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    ends_at    INTEGER
) STRICT;

CREATE TABLE links (
    token_hash     TEXT PRIMARY KEY,
    member         TEXT NOT NULL REFERENCES members (email),
    browser_hash   TEXT,
    asked_from     TEXT,
    delivery       TEXT NOT NULL,
    delivery_error TEXT,
    created_at     INTEGER NOT NULL,
    expires_at     INTEGER NOT NULL,
    used_at        INTEGER
) STRICT;

CREATE TABLE sessions (
    token_hash TEXT PRIMARY KEY,
    member     TEXT NOT NULL REFERENCES members (email),
    created_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE audit (
    id      INTEGER PRIMARY KEY,
    at      INTEGER NOT NULL,
    actor   TEXT NOT NULL,
    address TEXT,
    action  TEXT NOT NULL,
    subject TEXT NOT NULL,
    detail  TEXT NOT NULL
) STRICT;
