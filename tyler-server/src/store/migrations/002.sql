-- The newest signing key that each agent is known to trust.
CREATE TABLE agent_keys (
    agent INTEGER PRIMARY KEY REFERENCES agents (id),
    key   TEXT NOT NULL
) STRICT;
