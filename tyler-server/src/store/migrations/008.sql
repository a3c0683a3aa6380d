-- What the sign-in rests on: 'invitation', 'provider_email', 'ordinary' or 'server'.
ALTER TABLE sessions ADD COLUMN trust TEXT NOT NULL DEFAULT 'ordinary';

UPDATE sessions SET trust = 'invitation' WHERE invited;

ALTER TABLE sessions DROP COLUMN invited;

-- The passkey that began it. A session may outlast its passkey, so this is no foreign key.
ALTER TABLE sessions ADD COLUMN passkey INTEGER;

-- Whether it rests on the member's tie: the OpenID provider began it, or a passkey that rests on the tie.
ALTER TABLE sessions ADD COLUMN by_provider INTEGER NOT NULL DEFAULT 0;

ALTER TABLE members ADD COLUMN was_offered_passkey INTEGER NOT NULL DEFAULT 0;

-- For a member who joined by the provider's group: its name, and when the provider last said that they are in it.
ALTER TABLE members ADD COLUMN in_group TEXT;

ALTER TABLE members ADD COLUMN in_group_at INTEGER;

CREATE TABLE passkeys (
    credential_id TEXT PRIMARY KEY, -- in base64url
    id            INTEGER NOT NULL UNIQUE,
    member        TEXT NOT NULL REFERENCES members (email),
    user_handle   TEXT NOT NULL,
    host          TEXT NOT NULL, -- that of BASE_URL when it was made
    label         TEXT NOT NULL,
    trust         TEXT NOT NULL, -- that of the session which added it
    by_provider   INTEGER NOT NULL, -- likewise
    credential    TEXT NOT NULL, -- JSON, with the public key and the counter
    created_at    INTEGER NOT NULL,
    used_at       INTEGER
) STRICT;

-- Each member's account at the OpenID provider.
CREATE TABLE ties (
    member     TEXT PRIMARY KEY REFERENCES members (email),
    issuer     TEXT NOT NULL,
    subject    TEXT NOT NULL,
    email      TEXT, -- the account's, as the provider last gave it
    trust      TEXT NOT NULL, -- 'provider_email', or that of the session which made the tie
    created_at INTEGER NOT NULL,
    used_at    INTEGER NOT NULL
) STRICT;
