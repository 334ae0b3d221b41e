//! The hash-rate proof.
