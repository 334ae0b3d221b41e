-- Keys, hashes and nonces are hex. Times are Unix seconds, with 0 for "never happened".
-- A `revision` is the server's at the row's last change that other servers must learn of.

CREATE TABLE ais_server (
    revision BIGINT NOT NULL,
    root_seed TEXT NOT NULL,
    turn_secret TEXT NOT NULL
);

CREATE TABLE ais_signing_keys (
    key_id BIGINT PRIMARY KEY,
    public_key TEXT NOT NULL,
    -- Emptied when the next key takes over.
    seed TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    not_after BIGINT NOT NULL
);

CREATE TABLE ais_realms (
    realm_id BIGINT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    allow_bearer BIGINT NOT NULL
);

CREATE TABLE ais_realm_secrets (
    hash TEXT PRIMARY KEY,
    realm_id BIGINT NOT NULL REFERENCES ais_realms,
    valid_until BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL
);

CREATE TABLE ais_invites (
    id TEXT PRIMARY KEY,
    public_key TEXT NOT NULL UNIQUE,
    role TEXT NOT NULL,
    realm_id BIGINT NOT NULL REFERENCES ais_realms,
    uses_left BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL,
    created_by TEXT NOT NULL
);

CREATE TABLE ais_members (
    public_key TEXT PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    role TEXT NOT NULL,
    realm_id BIGINT NOT NULL REFERENCES ais_realms,
    -- The invite's public key, or empty for a server's own admin.
    invite TEXT NOT NULL,
    joined_at BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL,
    revision BIGINT NOT NULL
);
CREATE INDEX ais_members_by_revision ON ais_members (revision);

CREATE TABLE ais_actors (
    realm_id BIGINT NOT NULL,
    serial BIGINT NOT NULL,
    actr_type TEXT NOT NULL,
    -- A member's key, or the hash of a realm secret, in which case `role` is empty.
    sponsor TEXT NOT NULL,
    role TEXT NOT NULL,
    -- Empty for a bearer.
    holder TEXT NOT NULL,
    first_key_id BIGINT NOT NULL,
    token_salt TEXT NOT NULL,
    token_expires_at BIGINT NOT NULL,
    previous_token_expires_at BIGINT NOT NULL,
    -- Credentials issued up to this time no longer count.
    ended_at BIGINT NOT NULL,
    -- 0 not revoked, 1 along with its sponsor, 2 by its own id.
    revoked BIGINT NOT NULL,
    keep_until BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    -- An actr.RegisterRequest with the ACL, the service spec and the WebSocket address.
    record BLOB NOT NULL,
    PRIMARY KEY (realm_id, serial)
);
CREATE INDEX ais_actors_by_revision ON ais_actors (revision);
CREATE INDEX ais_actors_by_age ON ais_actors (keep_until);

CREATE TABLE ais_nonces (
    nonce TEXT PRIMARY KEY,
    keep_until BIGINT NOT NULL
);
