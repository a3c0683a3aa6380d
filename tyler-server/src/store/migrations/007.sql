-- Whether the networks of its members are on the list.
ALTER TABLE lists ADD COLUMN standing INTEGER NOT NULL DEFAULT 0;

UPDATE lists SET standing = 1 WHERE name = 'default';

-- What members are shown, and where it leads.
ALTER TABLE lists ADD COLUMN title TEXT NOT NULL DEFAULT '';

ALTER TABLE lists ADD COLUMN url TEXT;

-- The code of the language that the member last chose.
ALTER TABLE members ADD COLUMN language TEXT;
