//! The actr protocol: wire types, ids, credentials, ACL and framing.
