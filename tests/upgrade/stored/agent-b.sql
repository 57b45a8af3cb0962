PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
INSERT INTO "outbox" VALUES(1,CAST('{"time":1735905611.4159288,"object":"unannounced","site":"b","size":40,"op":"write","version":"1e85ae59b7925ab42167b6d1eb470f14"}' AS BLOB));
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
INSERT INTO "records" VALUES('deleted',CAST('{"seq":1735905604349486,"action":"drop","version":"1-3-1735732806028","ack":{"object":"deleted","version":"1-3-1735732806028","seq":1735905604349486,"outcome":"dropped"},"latest_at":1735732806.0281909}' AS BLOB),0,1.73590560441071581842e+09);
INSERT INTO "records" VALUES('imported',CAST('{"seq":1735732805730532,"action":"create","version":"1-0-1735732805625","ack":{"object":"imported","version":"1-0-1735732805625","seq":1735732805730532,"outcome":"held","checksum":"eb3c9b0ff5f3ba10f6ae1ca26f819aea930706c37f1edffc9a1a81e0b9e5d159","size":18},"copy":{"version":"1-0-1735732805625","checksum":"eb3c9b0ff5f3ba10f6ae1ca26f819aea930706c37f1edffc9a1a81e0b9e5d159","size":18,"written_at":1735732805.6250923,"came_by":"adoption","stamp":"<stamp of b/imported>","fingerprint":"<fingerprint of b/imported>"},"latest_at":1735732805.6250923}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('rewritten',CAST('{"seq":1735905604361162,"action":"drop","version":"1-2-1735732805989","ack":{"object":"rewritten","version":"1-2-1735732805989","seq":1735905604361162,"outcome":"dropped"},"latest_at":1735732805.9887283}' AS BLOB),0,1.73590560441141629217e+09);
INSERT INTO "records" VALUES('shared',CAST('{"seq":1735905604390771,"action":"transfer","version":"1-1-1735732805957","ack":{"object":"shared","version":"1-1-1735732805957","seq":1735905604390771,"outcome":"held","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"moved":true},"copy":{"version":"1-1-1735732805957","checksum":"5e2483bd2b2b804ee20c553d13a39e33a05888efcb2b3b0f9d617629f5adeae6","size":21,"written_at":1735732805.9572077,"came_by":"transfer","stamp":"<stamp of b/shared>","fingerprint":"<fingerprint of b/shared>","content_type":"application/x-www-form-urlencoded"},"latest_at":1735732805.9572077}' AS BLOB),0,NULL);
INSERT INTO "records" VALUES('unannounced',CAST('{"copy":{"version":null,"checksum":"9d5c33e4b061a260b0c2cebf9d693b1eb991293b98fc4f7605e78fdf23d5aa9e","size":40,"written_at":1735905611.4159288,"came_by":"write","stamp":"<stamp of b/unannounced>","fingerprint":"<fingerprint of b/unannounced>","tag":"1e85ae59b7925ab42167b6d1eb470f14","content_type":"application/x-www-form-urlencoded"},"latest_at":1735905611.4159288}' AS BLOB),0,NULL);
CREATE TABLE store (id TEXT NOT NULL);
INSERT INTO "store" VALUES('933456041f63c4a70d92adbd0a93e488');
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
COMMIT;
