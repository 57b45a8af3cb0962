PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"seq":1735905603637801,"action":"drop","version":"1-3-1735732804732","ack":{"object":"deleted","version":"1-3-1735732804732","seq":1735905603637801,"outcome":"dropped"},"latest_at":1735732804.7315354}' AS BLOB),0,1.73590560366318321229e+09);
INSERT INTO "records" VALUES('dir/moved',CAST('{"seq":1735905602257766,"action":"transfer","version":"0-0-1735732804769","ack":{"object":"dir/moved","version":"0-0-1735732804769","seq":1735905602257766,"outcome":"held","checksum":"3f9fccdb90839a2495e97cd90553dca6c0fe7a3a623f07c981d56f44fb56691c","size":24,"moved":true},"copy":{"version":"0-0-1735732804769","checksum":"3f9fccdb90839a2495e97cd90553dca6c0fe7a3a623f07c981d56f44fb56691c","size":24,"written_at":1735732804.769146,"came_by":"transfer","stamp":"<stamp of a/dir/moved>","fingerprint":"<fingerprint of a/dir/moved>","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732804.769146}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905603654735,"action":"drop","version":"1-2-1735732804699","ack":{"object":"rewritten","version":"1-2-1735732804699","seq":1735905603654735,"outcome":"dropped"},"latest_at":1735732804.6988108}' AS BLOB),0,1.73590560369728326797e+09);
INSERT INTO "records" VALUES('shared',CAST('{"seq":1735732804710714,"action":"create","version":"1-1-1735732804675","ack":{"object":"shared","version":"1-1-1735732804675","seq":1735732804710714,"outcome":"held","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21},"copy":{"version":"1-1-1735732804675","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"written_at":1735732804.6750941,"came_by":"write","stamp":"<stamp of a/shared>","fingerprint":"<fingerprint of a/shared>","tag":"cc01e950278f50faf6632a558ff59fd5","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732804.6750941}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('007676e6bcbfec944f7eb6495c131eac');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
