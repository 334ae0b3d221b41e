-- A manufacturer is its keys. At most one is neither retired nor revoked, and without one the manufacturer is revoked.
CREATE TABLE ais_manufacturer_keys (
    manufacturer TEXT NOT NULL,
    key_id TEXT NOT NULL,
    public_key TEXT NOT NULL,
    added_at BIGINT NOT NULL,
    -- When the next key took over.
    retired_at BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL,
    PRIMARY KEY (manufacturer, key_id)
);

-- For each type and target, at most one is not revoked.
CREATE TABLE ais_packages (
    manifest_hash TEXT PRIMARY KEY,
    id BIGINT NOT NULL UNIQUE,
    manufacturer TEXT NOT NULL,
    key_id TEXT NOT NULL,
    actr_type TEXT NOT NULL,
    target TEXT NOT NULL,
    published_at BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL,
    FOREIGN KEY (manufacturer, key_id) REFERENCES ais_manufacturer_keys (manufacturer, key_id)
);
CREATE INDEX ais_packages_by_type ON ais_packages (actr_type);
CREATE INDEX ais_packages_by_manufacturer ON ais_packages (manufacturer);

-- Both are empty for a linked actor.
ALTER TABLE ais_actors ADD COLUMN manifest_hash TEXT NOT NULL DEFAULT '';
ALTER TABLE ais_actors ADD COLUMN manufacturer_key_id TEXT NOT NULL DEFAULT '';
