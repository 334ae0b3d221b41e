//! Troupe's actor runtime: serve and call services on any machine.
