//! Real programs in real sandboxes.
#![cfg(target_os = "linux")]

mod confinement;
mod harness;
mod images;
mod lifetime;
mod limits;
mod podman;
mod ports;
mod pulling;
mod running;
mod workers;
