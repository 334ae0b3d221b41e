//! Shows a running job: its own output as it is, and bars for its transfers when stderr is a terminal.

use std::time::Instant;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use troupe_jobs::Event;

use crate::output::{self, note};

const BAR: &str = "{msg:9} [{wide_bar}] {decimal_bytes} of {decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left";

/// With `json`, stdout is taken, and the job's goes to stderr.
pub(super) async fn show(job_id: &str, mut events: mpsc::Receiver<Event>, json: bool) {
    let mut transfer = None;
    while let Some(event) = events.recv().await {
        match event {
            Event::Hashing { done, total } => advance(&mut transfer, "Hashing", done, total),
            Event::Sending { done, total } => advance(&mut transfer, "Sending", done, total),
            Event::Receiving { done, total } => advance(&mut transfer, "Receiving", done, total),
            Event::Accepted { worker, path, gpus, sandbox } => {
                transfer = None;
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
            Event::Stdout(bytes) if !json => pass_on(tokio::io::stdout(), &bytes).await,
            Event::Stdout(bytes) | Event::Stderr(bytes) => pass_on(tokio::io::stderr(), &bytes).await,
            _ => {}
        }
    }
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

/// A reader that has left, as `head` does, is no reason to lose the job's outputs.
async fn pass_on(mut stream: impl AsyncWrite + Unpin, bytes: &[u8]) {
    let written = async {
        stream.write_all(bytes).await?;
        stream.flush().await
    };
    if let Some(error) = written.await.err().filter(|error| error.kind() != std::io::ErrorKind::BrokenPipe) {
        output::problem(format_args!("{} bytes of the job's output could not be written: {error}", bytes.len()));
    }
}
