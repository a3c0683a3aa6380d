-- Whether members' networks are on the list. They are on `default` whatever this says.
ALTER TABLE lists ADD COLUMN standing INTEGER NOT NULL DEFAULT 0;

-- What members are shown, and where it leads.
ALTER TABLE lists ADD COLUMN title TEXT NOT NULL DEFAULT '';

ALTER TABLE lists ADD COLUMN url TEXT;

-- The code of the language that the member last chose.
ALTER TABLE members ADD COLUMN language TEXT;

-- Whether they chose it with the switch, and not by the settings of a browser.
ALTER TABLE members ADD COLUMN language_is_chosen INTEGER NOT NULL DEFAULT 0;
