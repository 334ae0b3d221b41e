//! What both ends of a job share: spec, client, files, proof checks and receipts.

pub mod proof;
