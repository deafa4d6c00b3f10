BEGIN TRANSACTION;
CREATE TABLE folders (path TEXT NOT NULL, owner TEXT NOT NULL, PRIMARY KEY (path, owner));
INSERT INTO "folders" VALUES('in','night');
INSERT INTO "folders" VALUES('maps','night');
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
INSERT INTO "jobs" VALUES(1,'9618e65ddd534a23',NULL,NULL,'{"kind": "map", "output": "maps/a.tif", "inputs": ["in/*.csv"]}','succeeded',0,1,0,0,0.0,1.79872007519579911235e+09,1.79872007519670510291e+09,1.79872007519879555702e+09,'["in/a.csv"]',NULL,'{"stage":null,"progress":null,"residual_history":[],"notices":[],"warnings":[],"report":null,"error":null}','night','submit',NULL,NULL,0,NULL);
CREATE TABLE owners (path TEXT PRIMARY KEY, owner TEXT NOT NULL, is_upload INTEGER);
INSERT INTO "owners" VALUES('in/a.csv','night',1);
INSERT INTO "owners" VALUES('maps/a.tif','night',0);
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
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE INDEX jobs_by_schedule ON jobs (schedule, state);
CREATE INDEX jobs_by_webhook ON jobs (webhook_due) WHERE webhook_due IS NOT NULL;
CREATE INDEX jobs_by_sender ON jobs (state, sender);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',1);
COMMIT;
PRAGMA user_version = 3;
