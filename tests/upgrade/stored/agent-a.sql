PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"seq":1735905604349485,"action":"drop","version":"1-3-1735732806028","ack":{"object":"deleted","version":"1-3-1735732806028","seq":1735905604349485,"outcome":"dropped"},"latest_at":1735732806.0281909}' AS BLOB),0,1.73590560440131878852e+09);
INSERT INTO "records" VALUES('dir/moved',CAST('{"seq":1735905603044764,"action":"transfer","version":"0-0-1735732806063","ack":{"object":"dir/moved","version":"0-0-1735732806063","seq":1735905603044764,"outcome":"held","checksum":"3f9fccdb90839a2495e97cd90553dca6c0fe7a3a623f07c981d56f44fb56691c","size":24,"moved":true},"copy":{"version":"0-0-1735732806063","checksum":"3f9fccdb90839a2495e97cd90553dca6c0fe7a3a623f07c981d56f44fb56691c","size":24,"written_at":1735732806.063157,"came_by":"transfer","stamp":"<stamp of a/dir/moved>","fingerprint":"<fingerprint of a/dir/moved>","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732806.063157}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905604361161,"action":"drop","version":"1-2-1735732805989","ack":{"object":"rewritten","version":"1-2-1735732805989","seq":1735905604361161,"outcome":"dropped"},"latest_at":1735732805.9887283}' AS BLOB),0,1.73590560441370367998e+09);
INSERT INTO "records" VALUES('shared',CAST('{"seq":1735732805981542,"action":"create","version":"1-1-1735732805957","ack":{"object":"shared","version":"1-1-1735732805957","seq":1735732805981542,"outcome":"held","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21},"copy":{"version":"1-1-1735732805957","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"written_at":1735732805.9572077,"came_by":"write","stamp":"<stamp of a/shared>","fingerprint":"<fingerprint of a/shared>","tag":"a3f09f98abe4b203cb330929f571185d","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732805.9572077}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('53fc53eeb0ea11b7392a175189f7365d');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
