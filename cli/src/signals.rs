//! Ctrl-C, SIGTERM and the closing of the terminal, which all mean the same here.

use futures_util::FutureExt;
use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// From the moment this exists, none of them ends the process by itself.
pub(crate) struct Signals(Vec<Signal>);

impl Signals {
    pub(crate) fn catch() -> std::io::Result<Self> {
        let hangup = hangup_would_kill().then(SignalKind::hangup);
        [SignalKind::interrupt(), SignalKind::terminate()]
            .into_iter()
            .chain(hangup)
            .map(signal)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub(crate) async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| signal.recv().boxed())).await;
    }
}

/// Under `nohup` it is ignored, and must stay so.
fn hangup_would_kill() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & 1 == 0)
}
