//! Keeping a program running, and stopping it in good order.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;
use tokio::time::{sleep, timeout};
use troupe_actors::hosting::Host;
use troupe_actors::{ErrorKind, Node};
use troupe_sandbox::Process;
use troupe_uplink::Backoff;

use super::Args;
use super::launch::Launcher;
use crate::output::{Output, note, problem};
use crate::signals::Signals;

const FIRST_RESTART: Duration = Duration::from_millis(100);
const LONGEST_RESTART: Duration = Duration::from_secs(10);
/// After a run this long, the back-off starts again.
const SOUND_RUN: Duration = Duration::from_secs(10);
/// For calls to finish before the program is told to stop, and for the program to do so.
const GRACE: Duration = Duration::from_secs(10);
/// For a program that has failed its greeting to say why.
const LAST_WORDS: Duration = Duration::from_secs(1);

enum Next {
    /// With what went wrong.
    Restart(String),
    Stop,
}

pub(super) async fn supervise(
    mut host: Host,
    launcher: &Launcher,
    args: &Args,
    signals: &mut Signals,
    output: &Output,
) -> Result<()> {
    let mut backoff = Backoff::new(FIRST_RESTART, LONGEST_RESTART);
    let outcome = loop {
        let started = Instant::now();
        let trouble = match run_once(&mut host, launcher, args, signals, output).await {
            Ok(Next::Restart(trouble)) => trouble,
            over => break over.map(drop),
        };
        let Some(node) = host.node() else {
            bail!("cannot host {}: {trouble}", launcher.package.manifest().actr_type())
        };
        if started.elapsed() > SOUND_RUN {
            backoff.reset();
        }
        let delay = backoff.next_delay();
        problem(format_args!("restarting the program in {:.1} s: {trouble}", delay.as_secs_f64()));
        tokio::select! {
            () = sleep(delay) => {}
            () = signals.next() => break Ok(()),
            stopped = node.stopped() => break Ok(stopped?),
        }
    };
    if let Some(node) = host.node() {
        node.shutdown().await;
    }
    outcome
}

async fn run_once(
    host: &mut Host,
    launcher: &Launcher,
    args: &Args,
    signals: &mut Signals,
    output: &Output,
) -> Result<Next> {
    let is_first = host.node().is_none();
    let (mut running, socket) = launcher.launch().await?;
    let greeted = tokio::select! {
        greeted = host.greet(socket, args.start_timeout) => greeted,
        () = signals.next() => return Ok(Next::Stop),
    };
    let program = match greeted {
        Ok(program) => program,
        Err(error) => {
            let code = running.end(LAST_WORDS).await.filter(|_| error.kind() == ErrorKind::Decode);
            return Ok(Next::Restart(code.map_or(error.to_string(), |code| format!("{error} (exit code {code})"))));
        }
    };
    let (node, serves) = (program.node().clone(), program.serves());
    if is_first {
        announce(&node, launcher, args, output)?;
    }

    let mut attending = pin!(program.attend());
    tokio::select! {
        outcome = &mut attending => {
            let code = running.end(if outcome.is_ok() { GRACE } else { Duration::ZERO }).await;
            Ok(match (outcome, code) {
                (Err(error), _) => Next::Restart(error.to_string()),
                (Ok(()), Some(0)) if !serves => Next::Stop,
                (Ok(()), Some(code)) => Next::Restart(format!("it ended with exit code {code}")),
                (Ok(()), None) => Next::Restart("it closed its socket".into()),
            })
        }
        stopped = node.stopped() => {
            running.process.terminate();
            let _ = timeout(GRACE, attending).await;
            running.end(LAST_WORDS).await;
            Ok(stopped.map(|()| Next::Stop)?)
        }
        () = signals.next() => {
            note("Finishing the running calls, and taking no more. Signal again to hurry.");
            let hung_up = tokio::select! {
                _ = attending => true,
                () = wind_down(&node, &mut running.process, signals) => false,
            };
            running.end(if hung_up { GRACE } else { Duration::ZERO }).await;
            Ok(Next::Stop)
        }
    }
}

/// Ends only if the program does not.
async fn wind_down(node: &Node, process: &mut Process, signals: &mut Signals) {
    let hurried = tokio::select! {
        _ = timeout(GRACE, node.drain()) => false,
        () = signals.next() => true,
    };
    process.terminate();
    // A program that outlives the signal, as a worker with jobs does, keeps its links for the calls that it has.
    tokio::select! {
        () = node.drain() => {}
        () = std::future::ready(()), if hurried => {}
        () = signals.next() => process.terminate(),
    }
    sleep(GRACE).await;
}

fn announce(node: &Node, launcher: &Launcher, args: &Args, output: &Output) -> Result<()> {
    note(match launcher.is_confined() {
        true => "The program runs under bubblewrap, with no network of its own.",
        false => "No sandbox: the program can do all that this user can, and read this machine's keys.",
    });
    note(format_args!("{} is online, as {}.", node.id().r#type, node.id()));
    let document = json!({
        "id": node.id().to_string(),
        "type": node.id().r#type.to_string(),
        "name": args.name,
        "sandbox": launcher.sandbox.name(),
        "data": launcher.data_folder().to_string_lossy(),
    });
    output.result(&document, "")
}
