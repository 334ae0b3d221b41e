//! Transfers against servers of the tests' own, on loopback.

mod downloads;
mod server;
mod uploads;

use rustls::RootCertStore;
use server::{IDENTITY, Request, Server, answer, redirect};
use troupe_jobs::remote::Remote;

use super::*;

/// The one address that [`fetcher`] may reach.
const OPEN: &str = "127.0.0.1";
const CLOSED: &str = "127.0.0.2";
const HOUR: Duration = Duration::from_secs(3600);

fn fetcher() -> Fetcher {
    let mut roots = RootCertStore::empty();
    roots.add(IDENTITY.cert.der().clone()).unwrap();
    let plain = Fetcher::new(vec![format!("{OPEN}/32").parse().unwrap()], Arc::new(Throttle::new(None)));
    Fetcher { tls: connection::connector(roots).into(), pause: Duration::from_millis(1), ..plain }
}

fn content() -> Vec<u8> {
    (0..600_000u32).map(|index| (index % 251) as u8).collect()
}

/// The words of an error, which must keep the tests' secret.
#[track_caller]
fn words(error: &TransferError) -> String {
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
    error.to_string()
}

#[test]
fn a_server_may_ask_for_a_longer_pause_up_to_a_limit() {
    let busy = |seconds| {
        let answer = http::Response::builder().status(429).header("retry-after", seconds).body(String::new());
        fetcher().tries().after(Setback::of_answer(&answer.unwrap())).unwrap().as_secs()
    };
    assert_eq!(["7", "86400", "soon"].map(busy), [7, 30, 0]);
}
