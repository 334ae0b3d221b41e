//! The vectors tier. `scripts/test` skips it by the name of its module.

mod vectors;
