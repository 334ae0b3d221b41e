//! Moves a job's files from and to the URLs that its client granted, and never into the provider's own network.

mod bodies;
pub(crate) mod connection;
mod download;
mod error;
mod guard;
mod partial;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use error::Setback;
pub(crate) use error::TransferError;
use ipnet::IpNet;
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;
use troupe_uplink::Backoff;

use crate::throttle::Throttle;

const TRIES: u32 = 3;

/// A worker's HTTPS client. It uses no proxy, cookie or credential of the provider's.
pub(crate) struct Fetcher {
    allowed: Vec<IpNet>,
    throttle: Arc<Throttle>,
    tls: OnceCell<TlsConnector>,
    /// How long a server may keep a transfer waiting. Time spent under the throttle does not count.
    stall: Duration,
    /// The longest pause before the second try. It doubles for the third.
    pause: Duration,
}

impl Fetcher {
    /// `allowed` names the networks that may be reached although they are private or the provider's own.
    pub(crate) fn new(allowed: Vec<IpNet>, throttle: Arc<Throttle>) -> Self {
        Self { allowed, throttle, tls: OnceCell::new(), stall: Duration::from_secs(30), pause: Duration::from_secs(2) }
    }

    fn tries(&self) -> Tries {
        Tries { made: 0, backoff: Backoff::new(self.pause, self.pause * 2) }
    }
}

/// Counts the failures of one transfer.
struct Tries {
    made: u32,
    backoff: Backoff,
}

impl Tries {
    /// How long to wait before trying again, or the error that ends the transfer.
    fn after(&mut self, setback: Setback) -> Result<Duration, TransferError> {
        self.made += 1;
        match setback {
            Setback::Final(error) => Err(error),
            Setback::Passing { why, .. } if self.made == TRIES => {
                Err(TransferError::Failed(format!("{why} (tried {TRIES} times)")))
            }
            Setback::Passing { why, wait } => {
                tracing::debug!("a transfer will be tried again: {why}");
                Ok(self.backoff.next_delay().max(wait))
            }
        }
    }
}

#[cfg(test)]
mod tests;
