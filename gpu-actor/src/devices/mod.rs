//! Finding GPUs.
