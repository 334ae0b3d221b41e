//! Troupe's identity service: realms, members, keys and credentials.
