PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"latest_at":1735905604.294364,"deleted_at":1735905604.294364}' AS BLOB),0,1.7359056042944481373e+09);
INSERT INTO "records" VALUES('dir/moved',CAST('{"seq":1735905604106126,"action":"drop","version":"0-0-1735732806063","ack":{"object":"dir/moved","version":"0-0-1735732806063","seq":1735905604106126,"outcome":"dropped"},"latest_at":1735732806.063157}' AS BLOB),0,1.73590560420395374294e+09);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905604319088,"action":"create","version":"1-6-1735905604276","ack":{"object":"rewritten","version":"1-6-1735905604276","seq":1735905604319088,"outcome":"held","checksum":"33291dc653eecef2fbaa9c8c25121fc1942b794d44d19dfd9c5ae82c3be68962","size":25},"copy":{"version":"1-6-1735905604276","checksum":"33291dc653eecef2fbaa9c8c25121fc1942b794d44d19dfd9c5ae82c3be68962","size":25,"written_at":1735905604.2760048,"came_by":"write","stamp":"<stamp of c/rewritten>","fingerprint":"<fingerprint of c/rewritten>","tag":"9488341321eb809b027259d30259f5e6","content_type":"application/x-www-form-urlencoded"},"latest_at":1735905604.2760048}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('1f377a717758b961223b2759f437112e');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
