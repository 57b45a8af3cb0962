PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
INSERT INTO "outbox" VALUES(1,CAST('{"time":1735905606.866636,"object":"unannounced","site":"b","size":40,"op":"write","version":"cadcc83bdfbe423125039aa4acd938c9"}' AS BLOB));
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"seq":1735905603637802,"action":"drop","version":"1-3-1735732804732","ack":{"object":"deleted","version":"1-3-1735732804732","seq":1735905603637802,"outcome":"dropped"},"latest_at":1735732804.7315354}' AS BLOB),0,1.73590560366729021067e+09);
INSERT INTO "records" VALUES('imported',CAST('{"seq":1735732804385643,"action":"create","version":"1-0-1735732804298","ack":{"object":"imported","version":"1-0-1735732804298","seq":1735732804385643,"outcome":"held","checksum":"eb3c9b0ff5f3ba10f6ae1ca26f819aea930706c37f1edffc9a1a81e0b9e5d159","size":18},"copy":{"version":"1-0-1735732804298","checksum":"eb3c9b0ff5f3ba10f6ae1ca26f819aea930706c37f1edffc9a1a81e0b9e5d159","size":18,"written_at":1735732804.2984288,"came_by":"adoption","stamp":"<stamp of b/imported>","fingerprint":"<fingerprint of b/imported>"},"latest_at":1735732804.2984288}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905603654736,"action":"drop","version":"1-2-1735732804699","ack":{"object":"rewritten","version":"1-2-1735732804699","seq":1735905603654736,"outcome":"dropped"},"latest_at":1735732804.6988108}' AS BLOB),0,1.73590560370340013509e+09);
INSERT INTO "records" VALUES('shared',CAST('{"seq":1735905603709734,"action":"transfer","version":"1-1-1735732804675","ack":{"object":"shared","version":"1-1-1735732804675","seq":1735905603709734,"outcome":"held","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"moved":true},"copy":{"version":"1-1-1735732804675","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"written_at":1735732804.6750941,"came_by":"transfer","stamp":"<stamp of b/shared>","fingerprint":"<fingerprint of b/shared>","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732804.6750941}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('unannounced',CAST('{"copy":{"version":null,"checksum":"9d5c33e4b061a260b0c2cebf9d693b1eb991293b98fc4f7605e78fdf23d5aa9e","size":40,"written_at":1735905606.866636,"came_by":"write","stamp":"<stamp of b/unannounced>","fingerprint":"<fingerprint of b/unannounced>","tag":"cadcc83bdfbe423125039aa4acd938c9","content_type":"application/x-www-form-urlencoded"},"latest_at":1735905606.866636}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('2013d7d034c7eb5c772a7441ea12bc21');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
