//! Shows a running job: its own output as it is, and bars for its transfers when stderr is a terminal.

use std::io;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use troupe_jobs::Event;

use super::job_record::Record;
use crate::output::{self, note};

/// How long a write may block once the job is cancelled.
const STUCK_READER: Duration = Duration::from_millis(500);
const BAR: &str = "{msg:9} [{wide_bar}] {decimal_bytes} of {decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left";

/// With `json`, stdout is taken, and the job's goes to stderr. An error means that some of either was lost.
pub(super) async fn show(
    job_id: &str,
    record: &Record,
    mut events: mpsc::Receiver<Event>,
    json: bool,
    cancel: &CancellationToken,
) -> io::Result<()> {
    let mut transfer = None;
    let (mut stdout, mut stderr) = (Outlet::new(tokio::io::stdout()), Outlet::new(tokio::io::stderr()));
    while let Some(event) = events.recv().await {
        match event {
            Event::Hashing { done, total } => advance(&mut transfer, "Hashing", done, total),
            Event::Sending { done, total } => advance(&mut transfer, "Sending", done, total),
            Event::Receiving { done, total } => advance(&mut transfer, "Receiving", done, total),
            Event::Accepted { worker, worker_id, path, gpus, sandbox } => {
                transfer = None;
                if let Err(error) = record.note_worker(&worker_id) {
                    output::problem(format_args!(
                        "cannot note the job's worker, so the same id could run again: {error}"
                    ));
                }
                let device = if gpus.is_empty() { "its CPU".to_owned() } else { gpus.join(", ") };
                let sandbox = if sandbox == "none" { "no sandbox" } else { &sandbox };
                note(format_args!("{worker} took {job_id} over a {path} link, to run on {device} with {sandbox}."));
            }
            Event::Started => {
                if let Some(Transfer { bar, began, .. }) = transfer.take() {
                    bar.finish_and_clear();
                    let (size, seconds) = (output::size(bar.length().unwrap_or(0)), began.elapsed().as_secs_f64());
                    note(format_args!("Sent {size} of input in {seconds:.1} s; the worker checked its SHA-256."));
                }
            }
            Event::Stdout(bytes) if !json => stdout.pass_on(&bytes, cancel).await,
            Event::Stdout(bytes) | Event::Stderr(bytes) => stderr.pass_on(&bytes, cancel).await,
            _ => {}
        }
    }
    stdout.lost.and(stderr.lost)
}

struct Transfer {
    verb: &'static str,
    bar: ProgressBar,
    began: Instant,
}

fn advance(transfer: &mut Option<Transfer>, verb: &'static str, done: u64, total: u64) {
    transfer.take_if(|transfer| transfer.verb != verb);
    let transfer = transfer.get_or_insert_with(|| {
        let style = ProgressStyle::with_template(BAR).expect("the template is valid").progress_chars("=> ");
        let bar = ProgressBar::new(total).with_style(style).with_message(verb).with_finish(ProgressFinish::AndClear);
        Transfer { verb, bar, began: Instant::now() }
    });
    transfer.bar.set_position(done);
}

/// stdout or stderr, until a write to it fails. That is no reason to lose the job's outputs as well.
struct Outlet<W> {
    stream: Option<W>,
    lost: io::Result<()>,
}

impl<W: AsyncWrite + Unpin> Outlet<W> {
    fn new(stream: W) -> Self {
        Self { stream: Some(stream), lost: Ok(()) }
    }

    async fn pass_on(&mut self, bytes: &[u8], cancel: &CancellationToken) {
        let Some(mut stream) = self.stream.take() else { return };
        let written = tokio::select! {
            written = async { stream.write_all(bytes).await.and(stream.flush().await) } => written,
            () = async { cancel.cancelled().await; tokio::time::sleep(STUCK_READER).await } => return,
        };
        match written {
            Ok(()) => self.stream = Some(stream),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                note("Nothing reads the job's output any more. The job goes on; Ctrl-C cancels it.");
            }
            Err(error) => self.lost = Err(error),
        }
    }
}
