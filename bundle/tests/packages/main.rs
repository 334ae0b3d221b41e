//! Packages on real files.

mod harness;
mod packing;
mod reading;
mod refusing;
mod vectors;
