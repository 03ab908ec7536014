-- Runs on both SQLite and PostgreSQL. Times are microseconds since 1970, and a tunnel is its UID.

-- Each tunnel's last report. Writing it locks the tunnel's other rows.
CREATE TABLE snapshots (
    tunnel       TEXT   PRIMARY KEY,
    received_at  BIGINT NOT NULL,
    region       TEXT,
    metrics      TEXT   NOT NULL,
    -- The point that reports are being added to.
    point_at     BIGINT NOT NULL,
    -- The number and the ingested_at of the last request.
    logged       BIGINT NOT NULL,
    logged_until BIGINT NOT NULL
);

CREATE TABLE points (
    tunnel      TEXT   NOT NULL,
    captured_at BIGINT NOT NULL,
    ttl         BIGINT,
    opn         BIGINT NOT NULL,
    rt1_ms      BIGINT,
    p90_ms      BIGINT,
    requests    BIGINT NOT NULL,
    errors      BIGINT NOT NULL,
    bytes       BIGINT,
    PRIMARY KEY (tunnel, captured_at)
);

CREATE TABLE requests (
    tunnel         TEXT   NOT NULL,
    ingested_at    BIGINT NOT NULL,
    number         BIGINT NOT NULL,
    started_at     BIGINT NOT NULL,
    method         TEXT   NOT NULL,
    path           TEXT   NOT NULL,
    status_code    BIGINT NOT NULL,
    duration_ms    BIGINT NOT NULL,
    response_bytes BIGINT,
    is_error       BIGINT NOT NULL,
    is_websocket   BIGINT NOT NULL,
    PRIMARY KEY (tunnel, ingested_at)
);
CREATE INDEX requests_by_number ON requests (tunnel, number);

CREATE TABLE stopped_tunnels (
    tunnel     TEXT   PRIMARY KEY,
    scope      TEXT   NOT NULL,
    stopped_at BIGINT NOT NULL,
    summary    TEXT   NOT NULL
);
CREATE INDEX stopped_tunnels_by_scope ON stopped_tunnels (scope, stopped_at);
CREATE INDEX stopped_tunnels_by_time ON stopped_tunnels (stopped_at);

CREATE TABLE audit (
    id          BIGINT PRIMARY KEY,
    happened_at BIGINT NOT NULL,
    tunnel      TEXT   NOT NULL,
    -- The same however often the event is reported.
    occasion    TEXT   NOT NULL,
    owner       TEXT,
    entry       TEXT   NOT NULL,
    UNIQUE (tunnel, occasion)
);
CREATE INDEX audit_by_owner ON audit (owner, id);
CREATE INDEX audit_by_time ON audit (happened_at);
