BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'create','2026-12-31 23:09:42',1,X'F41300868A4E033D9928544739E100536ABE8CE2E8357776523E040C2F22688E980751AE181F4DC92A7C7DBC62369227',875726);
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
INSERT INTO "audit" VALUES(1798758584268000,1798758584268000,'38736422-4813-4de0-b519-44ea3c2977bd','created',NULL,'{"at":"2026-12-31T23:09:44.268Z","event":"tunnel.created","tunnelId":"38736422-4813-4de0-b519-44ea3c2977bd","cloudflareTunnelId":"ad411c13-d86b-4aab-952d-8ef403cd838f","namespace":"shop","name":"secure","owner":null,"slug":"secure","hostname":"secure.example.com"}');
INSERT INTO "audit" VALUES(1798758584481000,1798758584481000,'b2c7c1e5-a0e1-4a19-b730-f2df01a53127','created',NULL,'{"at":"2026-12-31T23:09:44.481Z","event":"tunnel.created","tunnelId":"b2c7c1e5-a0e1-4a19-b730-f2df01a53127","cloudflareTunnelId":"03cf7650-8bf8-43fc-9484-bb85a05c60e6","namespace":"shop","name":"ingress","owner":null,"slug":"blog","hostname":"blog.example.com"}');
INSERT INTO "audit" VALUES(1798758584961000,1798758584961000,'fa91eba8-888c-42d0-9471-950f9cd9aa7b','created',NULL,'{"at":"2026-12-31T23:09:44.961Z","event":"tunnel.created","tunnelId":"fa91eba8-888c-42d0-9471-950f9cd9aa7b","cloudflareTunnelId":"9ac77600-014e-46e4-b4ec-c22a802d8fa0","namespace":"shop","name":"shop","owner":null,"slug":"shop","hostname":"shop.example.com"}');
INSERT INTO "audit" VALUES(1798758585028000,1798758585028000,'e1d1712a-0ca2-4888-bcec-9c0cbac8824b','created',NULL,'{"at":"2026-12-31T23:09:45.028Z","event":"tunnel.created","tunnelId":"e1d1712a-0ca2-4888-bcec-9c0cbac8824b","cloudflareTunnelId":"c8f1b064-6204-4d02-89bc-590888e1ae52","namespace":"shop","name":"staging","owner":null,"slug":"staging","hostname":"staging.example.com"}');
INSERT INTO "audit" VALUES(1798758585714000,1798758585714000,'e5fa7385-efa8-4a69-a3fe-061cd11231e6','created',NULL,'{"at":"2026-12-31T23:09:45.714Z","event":"tunnel.created","tunnelId":"e5fa7385-efa8-4a69-a3fe-061cd11231e6","cloudflareTunnelId":"762143a6-50a5-43d3-a65c-a0b5a20ef789","namespace":"shop","name":"generated","owner":null,"slug":"xk06hsfd","hostname":"xk06hsfd.example.com"}');
INSERT INTO "audit" VALUES(1798758586119000,1798758586119000,'cec8ddc8-72c4-441f-a753-dadf4c8b9842','created','admin','{"at":"2026-12-31T23:09:46.119Z","event":"tunnel.created","tunnelId":"cec8ddc8-72c4-441f-a753-dadf4c8b9842","cloudflareTunnelId":"523f92d7-4c9d-47f8-98f5-2a5a21753a0e","namespace":"default","name":"api-nil2gd7o","owner":"admin","slug":"stopped","hostname":"stopped.example.com"}');
INSERT INTO "audit" VALUES(1798758586220000,1798758586220000,'46cf5dfc-cde1-4401-92cd-334d5c9ceb0f','created','shop@example.com','{"at":"2026-12-31T23:09:46.220Z","event":"tunnel.created","tunnelId":"46cf5dfc-cde1-4401-92cd-334d5c9ceb0f","cloudflareTunnelId":"83535a05-d58e-4230-9778-1c802d2fd643","namespace":"shop","name":"up-0091erow","owner":"shop@example.com","slug":"laptop","hostname":"laptop.example.com"}');
INSERT INTO "audit" VALUES(1798758586356000,1798758586356000,'cec8ddc8-72c4-441f-a753-dadf4c8b9842','stopped','admin','{"at":"2026-12-31T23:09:46.356Z","event":"tunnel.stopped","reason":"user_requested","durationSeconds":1,"tunnelId":"cec8ddc8-72c4-441f-a753-dadf4c8b9842","cloudflareTunnelId":"523f92d7-4c9d-47f8-98f5-2a5a21753a0e","namespace":"default","name":"api-nil2gd7o","owner":"admin","slug":"stopped","hostname":"stopped.example.com"}');
INSERT INTO "audit" VALUES(1798758586386000,1798758586386000,'b7e1f2b4-ab8c-4a2b-82dd-cd8694d2e6f1','created',NULL,'{"at":"2026-12-31T23:09:46.386Z","event":"tunnel.created","tunnelId":"b7e1f2b4-ab8c-4a2b-82dd-cd8694d2e6f1","cloudflareTunnelId":"74ac2aca-4e15-4132-bda9-8402705953c2","namespace":"shop","name":"preview","owner":null,"slug":"preview","hostname":"preview.example.com"}');
INSERT INTO "audit" VALUES(1798758586612000,1798758586612000,'96d1c1c1-c2ad-48db-bec4-6636458c9f90','created','admin','{"at":"2026-12-31T23:09:46.612Z","event":"tunnel.created","tunnelId":"96d1c1c1-c2ad-48db-bec4-6636458c9f90","cloudflareTunnelId":"56e91122-a320-45e5-ae6a-c3c277efa404","namespace":"default","name":"api-rj3b9dm8","owner":"admin","slug":"lapsed","hostname":"lapsed.example.com"}');
INSERT INTO "audit" VALUES(1798758586683000,1798758586683000,'fe79214a-d10b-402f-ade7-5c56f9449c75','created','shop@example.com','{"at":"2026-12-31T23:09:46.683Z","event":"tunnel.created","tunnelId":"fe79214a-d10b-402f-ade7-5c56f9449c75","cloudflareTunnelId":"c02feb53-5139-4647-a6e3-b047239483ca","namespace":"shop","name":"up-ggtj1y52","owner":"shop@example.com","slug":"borrowed","hostname":"borrowed.example.com"}');
INSERT INTO "audit" VALUES(1798758598496000,1798758598496000,'96d1c1c1-c2ad-48db-bec4-6636458c9f90','stopped','admin','{"at":"2026-12-31T23:09:58.496Z","event":"tunnel.stopped","reason":"stale_lease","durationSeconds":12,"tunnelId":"96d1c1c1-c2ad-48db-bec4-6636458c9f90","cloudflareTunnelId":"56e91122-a320-45e5-ae6a-c3c277efa404","namespace":"default","name":"api-rj3b9dm8","owner":"admin","slug":"lapsed","hostname":"lapsed.example.com"}');
INSERT INTO "audit" VALUES(1798758598846000,1798758598846000,'f18e8336-6684-4852-8f9c-2287c8196b7a','created','admin','{"at":"2026-12-31T23:09:58.846Z","event":"tunnel.created","tunnelId":"f18e8336-6684-4852-8f9c-2287c8196b7a","cloudflareTunnelId":"3e356c1a-2e04-4eff-b039-f1cebab09436","namespace":"default","name":"api-f6one5ks","owner":"admin","slug":"made","hostname":"made.example.com"}');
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
INSERT INTO "points" VALUES('cec8ddc8-72c4-441f-a753-dadf4c8b9842',1798758586166000,3,1,4,9,2,0,10);
INSERT INTO "points" VALUES('96d1c1c1-c2ad-48db-bec4-6636458c9f90',1798758586637000,3,1,4,9,2,0,10);
INSERT INTO "points" VALUES('46cf5dfc-cde1-4401-92cd-334d5c9ceb0f',1798758587923000,0,0,NULL,NULL,0,0,0);
INSERT INTO "points" VALUES('b2c7c1e5-a0e1-4a19-b730-f2df01a53127',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('fa91eba8-888c-42d0-9471-950f9cd9aa7b',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('e1d1712a-0ca2-4888-bcec-9c0cbac8824b',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('b7e1f2b4-ab8c-4a2b-82dd-cd8694d2e6f1',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('38736422-4813-4de0-b519-44ea3c2977bd',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('fe79214a-d10b-402f-ade7-5c56f9449c75',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('e5fa7385-efa8-4a69-a3fe-061cd11231e6',1798758590000000,NULL,0,NULL,NULL,0,0,NULL);
INSERT INTO "points" VALUES('46cf5dfc-cde1-4401-92cd-334d5c9ceb0f',1798758597923000,1,1,2,4,79,0,1659);
INSERT INTO "points" VALUES('f18e8336-6684-4852-8f9c-2287c8196b7a',1798758598884000,3,1,4,9,2,0,10);
INSERT INTO "points" VALUES('e1d1712a-0ca2-4888-bcec-9c0cbac8824b',1798758600000000,NULL,0,NULL,NULL,28,0,NULL);
INSERT INTO "points" VALUES('fe79214a-d10b-402f-ade7-5c56f9449c75',1798758600000000,NULL,0,NULL,NULL,15,0,NULL);
INSERT INTO "points" VALUES('b7e1f2b4-ab8c-4a2b-82dd-cd8694d2e6f1',1798758600000000,NULL,0,NULL,NULL,15,0,NULL);
INSERT INTO "points" VALUES('e5fa7385-efa8-4a69-a3fe-061cd11231e6',1798758600000000,NULL,0,NULL,NULL,16,0,NULL);
INSERT INTO "points" VALUES('b2c7c1e5-a0e1-4a19-b730-f2df01a53127',1798758600000000,NULL,0,NULL,NULL,44,15,NULL);
INSERT INTO "points" VALUES('38736422-4813-4de0-b519-44ea3c2977bd',1798758600000000,NULL,0,NULL,NULL,15,0,NULL);
INSERT INTO "points" VALUES('fa91eba8-888c-42d0-9471-950f9cd9aa7b',1798758600000000,NULL,0,NULL,NULL,100,16,NULL);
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
INSERT INTO "requests" VALUES('cec8ddc8-72c4-441f-a753-dadf4c8b9842',1798758586166002,2,1800000000123000,'GET','/the-upgrade',200,13,NULL,0,0);
INSERT INTO "requests" VALUES('cec8ddc8-72c4-441f-a753-dadf4c8b9842',1798758586166001,1,1800000000123000,'GET','/before',200,13,NULL,0,0);
INSERT INTO "requests" VALUES('96d1c1c1-c2ad-48db-bec4-6636458c9f90',1798758586637002,2,1800000000123000,'GET','/the-upgrade',200,13,NULL,0,0);
INSERT INTO "requests" VALUES('96d1c1c1-c2ad-48db-bec4-6636458c9f90',1798758586637001,1,1800000000123000,'GET','/before',200,13,NULL,0,0);
INSERT INTO "requests" VALUES('f18e8336-6684-4852-8f9c-2287c8196b7a',1798758598884002,2,1800000000123000,'GET','/the-upgrade',200,13,NULL,0,0);
INSERT INTO "requests" VALUES('f18e8336-6684-4852-8f9c-2287c8196b7a',1798758598884001,1,1800000000123000,'GET','/before',200,13,NULL,0,0);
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
INSERT INTO "snapshots" VALUES('cec8ddc8-72c4-441f-a753-dadf4c8b9842',1798758586166000,'AMS','{"ttl":3,"opn":1,"rt1Ms":4,"rt5Ms":null,"p50Ms":2,"p90Ms":9,"requests":2,"errors":0,"bytes":10}',1798758586166000,2,1798758586166002);
INSERT INTO "snapshots" VALUES('96d1c1c1-c2ad-48db-bec4-6636458c9f90',1798758586637000,'AMS','{"ttl":3,"opn":1,"rt1Ms":4,"rt5Ms":null,"p50Ms":2,"p90Ms":9,"requests":2,"errors":0,"bytes":10}',1798758586637000,2,1798758586637002);
INSERT INTO "snapshots" VALUES('46cf5dfc-cde1-4401-92cd-334d5c9ceb0f',1798758604049000,'SIM01','{"ttl":1,"opn":1,"rt1Ms":2,"rt5Ms":2,"p50Ms":2,"p90Ms":4,"requests":32,"errors":0,"bytes":672}',1798758597923000,79,1798758604049032);
INSERT INTO "snapshots" VALUES('b2c7c1e5-a0e1-4a19-b730-f2df01a53127',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":44,"errors":15,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('fa91eba8-888c-42d0-9471-950f9cd9aa7b',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":100,"errors":16,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('e1d1712a-0ca2-4888-bcec-9c0cbac8824b',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":28,"errors":0,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('b7e1f2b4-ab8c-4a2b-82dd-cd8694d2e6f1',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":15,"errors":0,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('38736422-4813-4de0-b519-44ea3c2977bd',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":15,"errors":0,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('fe79214a-d10b-402f-ade7-5c56f9449c75',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":15,"errors":0,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('e5fa7385-efa8-4a69-a3fe-061cd11231e6',1798758600000000,'SIM01','{"ttl":null,"opn":0,"rt1Ms":null,"rt5Ms":null,"p50Ms":null,"p90Ms":null,"requests":16,"errors":0,"bytes":null}',1798758600000000,0,1798758600000000);
INSERT INTO "snapshots" VALUES('f18e8336-6684-4852-8f9c-2287c8196b7a',1798758598884000,'AMS','{"ttl":3,"opn":1,"rt1Ms":4,"rt5Ms":null,"p50Ms":2,"p90Ms":9,"requests":2,"errors":0,"bytes":10}',1798758598884000,2,1798758598884002);
CREATE TABLE stopped_tunnels (
    tunnel     TEXT   PRIMARY KEY,
    scope      TEXT   NOT NULL,
    stopped_at BIGINT NOT NULL,
    summary    TEXT   NOT NULL
);
INSERT INTO "stopped_tunnels" VALUES('cec8ddc8-72c4-441f-a753-dadf4c8b9842','user:admin',1798758586356000,'{"id":"cec8ddc8-72c4-441f-a753-dadf4c8b9842","namespace":"default","name":"api-nil2gd7o","owner":"admin","hostname":"stopped.example.com","target":"localhost:3000","port":3000,"status":"stopped","createdAt":"2026-12-31T23:09:45Z","stoppedAt":"2026-12-31T23:09:46.356Z","stopReason":"user_requested","lastError":null}');
INSERT INTO "stopped_tunnels" VALUES('96d1c1c1-c2ad-48db-bec4-6636458c9f90','user:admin',1798758598496000,'{"id":"96d1c1c1-c2ad-48db-bec4-6636458c9f90","namespace":"default","name":"api-rj3b9dm8","owner":"admin","hostname":"lapsed.example.com","target":"localhost:3000","port":3000,"status":"stopped","createdAt":"2026-12-31T23:09:46Z","stoppedAt":"2026-12-31T23:09:58.496Z","stopReason":"stale_lease","lastError":null}');
CREATE INDEX requests_by_number ON requests (tunnel, number);
CREATE INDEX stopped_tunnels_by_scope ON stopped_tunnels (scope, stopped_at);
CREATE INDEX stopped_tunnels_by_time ON stopped_tunnels (stopped_at);
CREATE INDEX audit_by_owner ON audit (owner, id);
CREATE INDEX audit_by_time ON audit (happened_at);
COMMIT;
