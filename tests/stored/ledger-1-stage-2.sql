PRAGMA application_id = 1128354380;
PRAGMA user_version = 1;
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
INSERT INTO "records" VALUES(1,'2026-12-20T07:50:57+00:00','design',NULL,'{"columns": {"arm": "arm", "id": "id", "stage": "stage", "substudy": "substudy"}, "design": {"arms": ["placebo", "low", "high"], "data": {"case_sensitive": false, "date_order": null, "missing_values": null}, "derive": [], "design": {"block_sizes": [10], "method": "strpb", "ratio": [2, 1, 2]}, "strata": [{"column": "sex", "cuts": [], "levels": ["F", "M"]}]}, "salt": "ab916c9ecd2aeb2d3c5f218d8f9df618", "seed": "5"}','aca93668271eb63ebec827c117e862bdd1b130967991e8c734129ad6d7d4a0a5');
INSERT INTO "records" VALUES(2,'2026-12-20T07:50:57+00:00','enrollment','p0','{"arm": "high", "counts": {"[\"level\", \"sex\", \"f\"]": [1], "[1, \"enrolled\"]": [1], "[1, -1, \"f\"]": [4, 2, 3, 9, 0]}, "id": "P0", "levels": {"sex": "F"}, "probabilities": {"high": 0.4, "low": 0.2, "placebo": 0.4}, "slot": 2, "stage": 1, "substudy": null, "values": {"sex": "F"}}','2b7fdc180292a0f69f2f0e18d051a4d1c15a691a861982d27aef833ad5608e8d');
INSERT INTO "records" VALUES(3,'2026-12-20T07:50:57+00:00','enrollment','p1','{"arm": "low", "counts": {"[\"level\", \"sex\", \"f\"]": [2], "[1, \"enrolled\"]": [2], "[1, -1, \"f\"]": [4, 1, 3, 8, 0]}, "id": "P1", "levels": {"sex": "F"}, "probabilities": {"high": 0.333333333333, "low": 0.222222222222, "placebo": 0.444444444444}, "slot": 1, "stage": 1, "substudy": null, "values": {"sex": "F"}}','7f776b210105a60347c9af72cd2e87c3376a0a1389fcd6e6cb0b4a94bcfd76b1');
INSERT INTO "records" VALUES(4,'2026-12-20T07:50:57+00:00','enrollment','p2','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [3], "[1, \"enrolled\"]": [3], "[1, -1, \"f\"]": [3, 1, 3, 7, 0]}, "id": "P2", "levels": {"sex": "F"}, "probabilities": {"high": 0.375, "low": 0.125, "placebo": 0.5}, "slot": 0, "stage": 1, "substudy": null, "values": {"sex": "F"}}','39428c87305288c73466962cd92710e0b6b31c56826a0b1164e8dd26b2b819ce');
INSERT INTO "records" VALUES(5,'2026-12-20T07:50:57+00:00','stage',NULL,'{"keep": ["high"]}','171c1d71ca1bd01402b73cfc5adf05daf3201dab74549ce1dd5f58b4b7458c0a');
INSERT INTO "records" VALUES(6,'2026-12-20T07:50:57+00:00','enrollment','p3','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [4], "[2, \"enrolled\"]": [1], "[2, -1, \"f\"]": [3, 4, 7, 0]}, "id": "P3", "levels": {"sex": "F"}, "probabilities": {"high": 0.5, "placebo": 0.5}, "slot": 0, "stage": 2, "substudy": null, "values": {"sex": "F"}}','3da8a939ad8a8db4c024f862e6bcbff669dbc49269c3e38743a08b6e2d7d810e');
INSERT INTO "records" VALUES(7,'2026-12-20T07:50:57+00:00','enrollment','p4','{"arm": "placebo", "counts": {"[\"level\", \"sex\", \"f\"]": [5], "[2, \"enrolled\"]": [2], "[2, -1, \"f\"]": [2, 4, 6, 0]}, "id": "P4", "levels": {"sex": "F"}, "probabilities": {"high": 0.571428571429, "placebo": 0.428571428571}, "slot": 0, "stage": 2, "substudy": null, "values": {"sex": "F"}}','07468705e39ebeb2c3c73e34fada9fd27be0c0f04da5d035ffdc2e97f4f503a8');
INSERT INTO "records" VALUES(8,'2026-12-20T07:50:57+00:00','enrollment','p5','{"arm": "high", "counts": {"[\"level\", \"sex\", \"f\"]": [6], "[2, \"enrolled\"]": [3], "[2, -1, \"f\"]": [2, 3, 5, 0]}, "id": "P5", "levels": {"sex": "F"}, "probabilities": {"high": 0.666666666667, "placebo": 0.333333333333}, "slot": 1, "stage": 2, "substudy": null, "values": {"sex": "F"}}','4de792343caa577cf2bf08e13324a7eaa6f1a37d9f591a632b89095e567a6c94');
CREATE INDEX by_kind ON records (kind, number);
CREATE INDEX by_patient ON records (patient);
CREATE UNIQUE INDEX enrolled_once ON records (patient) WHERE kind = 'enrollment';
COMMIT;
