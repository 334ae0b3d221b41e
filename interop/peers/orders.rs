//! How the checks steer a peer: JSON lines, orders on its stdin and reports on its stdout. The peers only pass
//! things on, so that every judgement is made in the checks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Unoptimised, actr takes seconds of CPU time to echo 1 MiB, and so minutes on a loaded machine.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(300);
/// Replies with the request.
pub(crate) const ECHO: &str = "interop.Echo.Echo";
/// Fails with the error code that the request spells, and [`FAILURE_TEXT`].
pub(crate) const FAIL: &str = "interop.Echo.Fail";
/// Reports the request as [`Event::Told`].
pub(crate) const NOTE: &str = "interop.Echo.Note";
pub(crate) const FAILURE_TEXT: &str = "failed as asked";
/// Its chunks are reported as [`Event::Chunk`].
pub(crate) const STREAM: &str = "interop";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Gives the peer's id as it is now.
    Id,
    /// Gives the id of an instance.
    Find {
        actr_type: String,
    },
    Call {
        to: String,
        lane: Lane,
        route: String,
        payload: String,
    },
    Tell {
        to: String,
        payload: String,
    },
    Chunk {
        to: String,
        lane: Lane,
        sequence: u64,
        payload: String,
    },
    /// Gives `direct` or `relay`. Troupe only.
    Path {
        to: String,
    },
    /// Gives the Unix time at which the current credential ends. actr only.
    Expiry,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Lane {
    RpcReliable,
    RpcSignal,
    StreamReliable,
    StreamLatencyFirst,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    /// One for the start, and then one for each order.
    Outcome(Result<String, Failure>),
    Event(Event),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    /// actr's code for the kind of error that the peer's library returned; 0 if it has none.
    pub(crate) code: u32,
    pub(crate) message: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Event {
    Told { from: String, payload: String },
    Chunk { from: String, sequence: u64, payload: String },
}
