//! `troupe job forward`

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use troupe_jobs::JobHandle;

use super::Named;
use crate::output::{Output, note, problem};
use crate::signals::Signals;

/// Below the worker's limit on one member's streams. Further connections wait their turn.
const MAX_CONNECTIONS: usize = 96;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The job's id, as `job list` shows it
    #[arg(value_parser = crate::values::name)]
    id: String,
    /// The port that the job listens on, which is also used here; or HERE:THERE, where 0 is any free port here
    #[arg(value_name = "PORT", value_parser = ports)]
    port: (u16, u16),
    #[command(flatten)]
    network: crate::args::NetworkArgs,
}

fn ports(text: &str) -> Result<(u16, u16), &'static str> {
    let (here, there) = text.split_once(':').unwrap_or((text, text));
    match (here.trim().parse(), there.trim().parse()) {
        (Ok(here), Ok(there @ 1..)) => Ok((here, there)),
        _ => Err("write a port such as 8888, or two such as 9000:8888"),
    }
}

pub(super) async fn run(Args { id, port: (here, there), network }: Args, home: &Path, output: &Output) -> Result<()> {
    let listener = TcpListener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, here))).await;
    let listener =
        listener.map_err(|error| anyhow!("cannot listen on port {here}: {error}; choose another, as in 0:{there}"))?;
    let (address, job) = (listener.local_addr()?, Named { id, network });
    job.with_job(home, async |handle| {
        let status = handle.status().await?;
        if status.has_ended() {
            bail!(troupe_jobs::Error::HasEnded(job.id.clone()));
        }
        let mut signals = Signals::catch()?;
        note(format_args!(
            "{address} leads to port {there} in {} on {}. Ctrl-C ends this, and not the job.",
            job.id, status.worker
        ));
        output.result(&json!({ "job_id": job.id, "listen": address, "port": there }), "")?;
        let (events, _) = tokio::sync::mpsc::channel(1);
        tokio::select! {
            failed = carry(&listener, &handle, there) => bail!("cannot take connections: {failed}"),
            ended = handle.wait(&events) => note(format_args!("The job has ended: {}.", ended?.state)),
            () = signals.next() => {}
        }
        Ok(())
    })
    .await
}

async fn carry(listener: &TcpListener, handle: &JobHandle, port: u16) -> std::io::Error {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(ended) = connections.join_next() => ended.into_iter().filter_map(Result::err).for_each(problem),
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, _)) => {
                    let (handle, _) = (handle.clone(), socket.set_nodelay(true));
                    connections.spawn(async move { handle.forward(port, socket).await });
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => return error,
            },
        }
    }
}
