BEGIN TRANSACTION;
CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        idempotency_key TEXT UNIQUE,
        schedule TEXT,
        document TEXT NOT NULL,
        state TEXT NOT NULL,
        cancel_requested INTEGER NOT NULL DEFAULT 0,
        attempts INTEGER NOT NULL DEFAULT 0,
        failures INTEGER NOT NULL DEFAULT 0,
        crashes INTEGER NOT NULL DEFAULT 0,
        not_before REAL NOT NULL DEFAULT 0,
        created_at REAL NOT NULL,
        started_at REAL,
        finished_at REAL,
        expanded TEXT,
        signatures TEXT,
        account TEXT NOT NULL DEFAULT '{}'
    , sender TEXT NOT NULL DEFAULT 'operator', sender_role TEXT NOT NULL DEFAULT 'admin', webhook TEXT, webhook_outcome TEXT, webhook_tries INTEGER NOT NULL DEFAULT 0, webhook_due REAL);
INSERT INTO "jobs" VALUES(1,'e2c797183023442d',NULL,'00fe4aef05554ec3','{"kind": "grid", "grid": {"bounds": [0.0, 1.0, 0.0, 1.0], "shape": [6, 5]}, "output": "2026-12-24.zarr", "inputs": ["small.csv"]}','failed',0,1,0,0,0.0,1798070400.0,1798070400.0,1798070400.0,NULL,NULL,'{"stage":null,"progress":null,"residual_history":[],"notices":[],"warnings":[],"report":null,"error":"small.csv does not exist."}','night','submit','https://example.org/hooks/night',NULL,0,0.0);
CREATE TABLE owners (path TEXT PRIMARY KEY, owner TEXT NOT NULL);
INSERT INTO "owners" VALUES('2026-12-24.zarr','night');
CREATE TABLE schedules (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        document TEXT NOT NULL,
        paused INTEGER NOT NULL,
        next_run REAL,
        last_job TEXT,
        last_outcome TEXT,
        created_at REAL NOT NULL
    , sender TEXT NOT NULL DEFAULT 'operator', failures_in_a_row INTEGER NOT NULL DEFAULT 0);
INSERT INTO "schedules" VALUES(1,'00fe4aef05554ec3','{"cron": "0 2 * * *", "timezone": "UTC", "missed": "latest", "overlap": "skip", "webhook": "https://example.org/hooks/night", "job": {"kind": "grid", "grid": {"bounds": [0.0, 1.0, 0.0, 1.0], "shape": [6, 5]}, "output": "{date}.zarr", "inputs": ["small.csv"]}}',0,1798077600.0,'e2c797183023442d','queued',1798070400.0,'night',1);
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE INDEX jobs_by_schedule ON jobs (schedule, state);
CREATE INDEX jobs_by_webhook ON jobs (webhook_due) WHERE webhook_due IS NOT NULL;
CREATE INDEX jobs_by_sender ON jobs (state, sender);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('schedules',1);
INSERT INTO "sqlite_sequence" VALUES('jobs',1);
COMMIT;
PRAGMA user_version = 2;
