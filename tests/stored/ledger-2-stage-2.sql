PRAGMA application_id = 1128354380;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE counts (
    counter TEXT NOT NULL, record INTEGER NOT NULL, PRIMARY KEY (counter, record)
) WITHOUT ROWID;
INSERT INTO "counts" VALUES('["level", "sex", "f"]',2);
INSERT INTO "counts" VALUES('["level", "sex", "f"]',3);
INSERT INTO "counts" VALUES('["level", "sex", "f"]',4);
INSERT INTO "counts" VALUES('["level", "sex", "f"]',6);
INSERT INTO "counts" VALUES('["level", "sex", "f"]',7);
INSERT INTO "counts" VALUES('["level", "sex", "f"]',8);
INSERT INTO "counts" VALUES('[1, "enrolled"]',2);
INSERT INTO "counts" VALUES('[1, "enrolled"]',3);
INSERT INTO "counts" VALUES('[1, "enrolled"]',4);
INSERT INTO "counts" VALUES('[1, -1, "f"]',2);
INSERT INTO "counts" VALUES('[1, -1, "f"]',3);
INSERT INTO "counts" VALUES('[1, -1, "f"]',4);
INSERT INTO "counts" VALUES('[2, "enrolled"]',6);
INSERT INTO "counts" VALUES('[2, "enrolled"]',7);
INSERT INTO "counts" VALUES('[2, "enrolled"]',8);
INSERT INTO "counts" VALUES('[2, -1, "f"]',6);
INSERT INTO "counts" VALUES('[2, -1, "f"]',7);
INSERT INTO "counts" VALUES('[2, -1, "f"]',8);
CREATE TABLE records (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, patient TEXT,
    body TEXT NOT NULL, hash TEXT NOT NULL
);
INSERT INTO "records" VALUES(1,'2026-12-20T07:50:58+00:00','design',NULL,'{"columns": {"arm": "arm", "id": "id", "stage": "stage", "substudy": "substudy"}, "default_block_size": true, "design": {"arms": ["placebo", "low", "high"], "data": {"case_sensitive": false, "date_order": null, "missing_values": null}, "derive": [], "design": {"block_sizes": [10], "method": "strpb", "ratio": [2, 1, 2]}, "strata": [{"column": "sex", "cuts": [], "levels": ["F", "M"]}]}, "salt": "25fb1d417fbfab06cb1ccda9f7bb74b2", "seed": "5"}','464af383e324ab36a9d0f724ec88eb44951cb238b5129a670188ba874b6a5e4f');
INSERT INTO "records" VALUES(2,'2026-12-20T07:50:58+00:00','enrollment','p0','{"arm": "high", "counts": {"[\"level\", \"sex\", \"f\"]": [1], "[1, \"enrolled\"]": [1], "[1, -1, \"f\"]": [4, 2, 3, 9, 0]}, "id": "P0", "levels": {"sex": "F"}, "probabilities": {"high": 0.4, "low": 0.2, "placebo": 0.4}, "slot": 2, "stage": 1, "substudy": null, "values": {"sex": "F"}}','9303bd42e82c9213fae04efceb9cb06b1a4383e968686287a25e30de4e862020');
INSERT INTO "records" VALUES(3,'2026-12-20T07:50:58+00:00','enrollment','p1','{"arm": "low", "counts": {"[\"level\", \"sex\", \"f\"]": [2], "[1, \"enrolled\"]": [2], "[1, -1, \"f\"]": [4, 1, 3, 8, 0]}, "id": "P1", "levels": {"sex": "F"}, "probabilities": {"high": 0.333333333333, "low": 0.222222222222, "placebo": 0.444444444444}, "slot": 1, "stage": 1, "substudy": null, "values": {"sex": "F"}}','336866a82668df947ef0cc5621648f454902e97d8bd7f8b7732b76a7e66b41d5');
INSERT INTO "records" VALUES(4,'2026-12-20T07:50:58+00:00','enrollment','p2','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [3], "[1, \"enrolled\"]": [3], "[1, -1, \"f\"]": [3, 1, 3, 7, 0]}, "id": "P2", "levels": {"sex": "F"}, "probabilities": {"high": 0.375, "low": 0.125, "placebo": 0.5}, "slot": 0, "stage": 1, "substudy": null, "values": {"sex": "F"}}','b6851f9d164b0606d8f9f9858c9452b00573833004270ee68cc8ffc7f47df17c');
INSERT INTO "records" VALUES(5,'2026-12-20T07:50:58+00:00','stage',NULL,'{"keep": ["high"]}','6ee236cf01c7c992ced421f060226ac67b4ebe1148cd15ffe2ec9cd94f724824');
INSERT INTO "records" VALUES(6,'2026-12-20T07:50:58+00:00','enrollment','p3','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [4], "[2, \"enrolled\"]": [1], "[2, -1, \"f\"]": [1, 2, 3, 0]}, "id": "P3", "levels": {"sex": "F"}, "probabilities": {"high": 0.5, "placebo": 0.5}, "slot": 0, "stage": 2, "substudy": null, "values": {"sex": "F"}}','da39f216ce1248537edf4ea6777a9b23780ff40b318e1cdea79eb369d008790e');
INSERT INTO "records" VALUES(7,'2026-12-20T07:50:59+00:00','enrollment','p4','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [5], "[2, \"enrolled\"]": [2], "[2, -1, \"f\"]": [0, 2, 2, 0]}, "id": "P4", "levels": {"sex": "F"}, "probabilities": {"high": 0.666666666667, "placebo": 0.333333333333}, "slot": 0, "stage": 2, "substudy": null, "values": {"sex": "F"}}','d3fe959cfa0622b9d83ee89bb50946f15a998bbeb0311cb73a4ffb4e56fa030e');
INSERT INTO "records" VALUES(8,'2026-12-20T07:50:59+00:00','enrollment','p5','{"arm": "high", "counts": {"[\"level\", \"sex\", \"f\"]": [6], "[2, \"enrolled\"]": [3], "[2, -1, \"f\"]": [0, 1, 1, 0]}, "id": "P5", "levels": {"sex": "F"}, "probabilities": {"high": 1.0, "placebo": 0.0}, "slot": 1, "stage": 2, "substudy": null, "values": {"sex": "F"}}','3d6453069a618d9deef73a5c3a33128113ca46155937d8b89ee6ecd0fc67a5e5');
CREATE INDEX by_kind ON records (kind, number);
CREATE INDEX by_patient ON records (patient);
CREATE UNIQUE INDEX enrolled_once ON records (patient) WHERE kind = 'enrollment';
COMMIT;
