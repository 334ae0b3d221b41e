//! A peer's end of the orders.

use anyhow::Result;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::orders::{Failure, Order, Report};

pub(crate) fn report(report: Report) {
    println!("{}", serde_json::to_string(&report).expect("a report is plain data"));
}

pub(crate) fn text(payload: &[u8]) -> String {
    String::from_utf8_lossy(payload).into_owned()
}

/// Reports how the start went, and carries out orders until stdin ends.
pub(crate) async fn obey<P>(
    started: Result<P>,
    carry_out: impl AsyncFn(&P, Order) -> Result<String>,
    code: fn(&anyhow::Error) -> Option<u32>,
) -> Result<P> {
    let failure = |error: &anyhow::Error| Failure { code: code(error).unwrap_or(0), message: format!("{error:#}") };
    report(Report::Outcome(started.as_ref().map(|_| String::new()).map_err(failure)));
    let peer = started?;
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        let outcome = carry_out(&peer, serde_json::from_str(&line)?).await;
        report(Report::Outcome(outcome.map_err(|error| failure(&error))));
    }
    Ok(peer)
}
