PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"latest_at":1735905603.598327,"deleted_at":1735905603.598327}' AS BLOB),0,1.73590560359843373294e+09);
INSERT INTO "records" VALUES('dir/moved',CAST('{"seq":1735905602456361,"action":"drop","version":"0-0-1735732804769","ack":{"object":"dir/moved","version":"0-0-1735732804769","seq":1735905602456361,"outcome":"dropped"},"latest_at":1735732804.769146}' AS BLOB),0,1.73590560248994088174e+09);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905603628349,"action":"create","version":"1-6-1735905603587","ack":{"object":"rewritten","version":"1-6-1735905603587","seq":1735905603628349,"outcome":"held","checksum":"33291dc653eecef2fbaa9c8c25121fc1942b794d44d19dfd9c5ae82c3be68962","size":25},"copy":{"version":"1-6-1735905603587","checksum":"33291dc653eecef2fbaa9c8c25121fc1942b794d44d19dfd9c5ae82c3be68962","size":25,"written_at":1735905603.5873992,"came_by":"write","stamp":"<stamp of c/rewritten>","fingerprint":"<fingerprint of c/rewritten>","tag":"9a8497563465551c97a0e64ac4f36b1f","content_type":"application/x-www-form-urlencoded"},"latest_at":1735905603.5873992}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('3331f51f97c7615fb7fdf7579cd93f36');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
