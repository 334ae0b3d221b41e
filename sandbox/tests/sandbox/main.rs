//! Real programs in real sandboxes.
#![cfg(target_os = "linux")]

mod confinement;
mod harness;
mod lifetime;
mod running;
mod workers;
