//! Solving challenges.
