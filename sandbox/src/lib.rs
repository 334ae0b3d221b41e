//! A confined process.
