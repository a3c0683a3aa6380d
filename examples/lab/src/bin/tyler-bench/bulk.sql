-- 10,000 members with ten live and ten past grants each, the last use of every live one, and a million audit entries.
WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 9999)
INSERT INTO members (email, created_at) SELECT 'member' || i || '@example.com', strftime('%s') FROM n;

WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 199999)
INSERT INTO grants (id, list, cidr, member, label, time_boxed, state, created_at, ends_at)
SELECT 1000 + i, 'default', '10.' || (i >> 15) || '.' || ((i >> 7) & 255) || '.' || ((i & 127) * 2) || '/32',
       'member' || (i % 10000) || '@example.com', 'Home', 0, iif(i < 100000, 'active', 'ended'), strftime('%s'),
       strftime('%s') + iif(i < 100000, 5000000, -i)
FROM n;

INSERT INTO grant_use (grant_id, last_used, ends_at, idle_from_ms, reminded)
SELECT id, strftime('%s'), ends_at, 0, 0 FROM grants WHERE state = 'active';

WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 999999)
INSERT INTO audit (at, actor, address, action, subject, detail)
SELECT strftime('%s') - 1000000 + i, 'member' || (i % 10000) || '@example.com', '203.0.113.7',
       iif(i % 2, 'grant.added', 'grant.renewed'), '203.0.113.7/32',
       'on default for member' || (i % 10000) || '@example.com until 2027-03-21 03:48 UTC'
FROM n;

UPDATE meta SET value = '1000000' WHERE name = 'last_id';
