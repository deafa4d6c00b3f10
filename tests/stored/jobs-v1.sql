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
    );
INSERT INTO "jobs" VALUES(1,'cac26e9d879b4f1e',NULL,NULL,'{"kind": "fit", "output": "m.zarr", "kernel": "cubic", "inputs": ["a.csv"]}','succeeded',0,1,0,0,0.0,1797811200.0,1797811200.0,1797811200.0,NULL,NULL,'{"stage":"Finished","progress":1.0,"residual_history":[{"iteration":1,"residual":0.1}],"notices":[],"warnings":[],"report":{"points_read":60,"points_used":60,"merged":0,"dropped":0,"solver":"cholesky","iterations":0,"residual":2.373585948021551e-15,"seconds":0.44820391699977336,"scale":null,"smoothing":0.0,"condition":3999.866162150158},"error":null}');
INSERT INTO "jobs" VALUES(2,'5e7d1ca3e5d84bae','a key',NULL,'{"kind": "grid", "grid": {"bounds": [0.0, 1.0, 0.0, 1.0], "shape": [6, 5]}, "output": "g.zarr", "inputs": ["*.csv"]}','queued',0,0,0,0,0.0,1797811200.0,NULL,NULL,NULL,NULL,'{}');
CREATE TABLE schedules (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        document TEXT NOT NULL,
        paused INTEGER NOT NULL,
        next_run REAL,
        last_job TEXT,
        last_outcome TEXT,
        created_at REAL NOT NULL
    );
INSERT INTO "schedules" VALUES(1,'6c88e9503b724fd7','{"cron": "0 2 * * *", "timezone": "Europe/Oslo", "missed": "latest", "overlap": "skip", "job": {"kind": "grid", "grid": {"bounds": [0.0, 1.0, 0.0, 1.0], "shape": [6, 5]}, "output": "{date}.zarr", "inputs": ["small.csv"]}}',0,1797814800.0,NULL,NULL,1797811200.0);
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE INDEX jobs_by_schedule ON jobs (schedule, state);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',2);
INSERT INTO "sqlite_sequence" VALUES('schedules',1);
COMMIT;
PRAGMA user_version = 1;
