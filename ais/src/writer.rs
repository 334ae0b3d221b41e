//! Writes registrations in batches. A commit waits for the disk, so one each would allow only hundreds a second.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use troupe_protocol::{ActrId, codes};
use troupe_uplink::api::Signers;

use crate::error::{Error, Result};
use crate::origin::ProofNonce;
use crate::store::Write;
use crate::store::actors::{self, Registration};
use crate::store::sponsors::Sponsor;
use crate::token::Tokens;
use crate::upkeep::{Core, within};

/// About a second's work. A change is usually under a kilobyte; the rate limit weighs the large ones.
const MAX_WAITING: usize = 4096;
/// Keeps a batch to tens of milliseconds, for which it holds up every other write.
const MAX_BATCH: usize = 128;
const BATCH_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) enum Change {
    Register(Box<NewActor>),
    Succeed(ActrId, Tokens),
    Unregister(ActrId),
}

pub(crate) struct NewActor {
    pub(crate) registration: Registration,
    pub(crate) record: Vec<u8>,
    pub(crate) key_id: u32,
    pub(crate) signers: Option<Signers>,
    pub(crate) proof: Option<ProofNonce>,
    pub(crate) now: u64,
}

type Job = (Change, oneshot::Sender<Result<()>>);

pub(crate) struct Writer(mpsc::Sender<Job>);

impl Writer {
    /// The writer, and the task that must run for it.
    pub(crate) fn new(core: Arc<Core>) -> (Self, impl Future<Output = ()>) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        (Self(sender), run(core, receiver))
    }

    /// Returns once the change is on disk.
    pub(crate) async fn apply(&self, change: Change) -> Result<()> {
        let busy = || Error::refused(codes::SERVER_UNAVAILABLE, "the server is too busy; try again in a moment");
        let (done, outcome) = oneshot::channel();
        self.0.try_send((change, done)).map_err(|_| busy())?;
        outcome.await.map_err(|_| busy())?
    }
}

async fn run(core: Arc<Core>, mut waiting: mpsc::Receiver<Job>) {
    let mut jobs = Vec::new();
    while waiting.recv_many(&mut jobs, MAX_BATCH).await > 0 {
        // Nobody waits for these, and one could replace a token that a later attempt was given.
        jobs.retain(|(change, done)| !(done.is_closed() && matches!(change, Change::Register(_))));
        let outcomes = within(BATCH_TIMEOUT, write_batch(&core, &jobs)).await;
        let outcomes = outcomes.unwrap_or_else(|error| vec![Err(error); jobs.len()]);
        for ((_, done), outcome) in jobs.drain(..).zip(outcomes) {
            done.send(outcome).ok();
        }
    }
}

/// A refusal fails only its own change; any other error fails them all.
async fn write_batch(core: &Core, jobs: &[Job]) -> Result<Vec<Result<()>>> {
    let mut batch = Batch { write: core.store.write().await?, good_sponsors: HashSet::new(), endings_changed: false };
    let mut outcomes = Vec::with_capacity(jobs.len());
    for (change, _) in jobs {
        match batch.apply(change, core.now()).await {
            outcome @ (Ok(()) | Err(Error::Refused { .. })) => outcomes.push(outcome),
            Err(error) => return Err(error),
        }
    }
    if batch.endings_changed {
        core.commit(batch.write).await?
    } else {
        batch.write.commit().await?
    }
    Ok(outcomes)
}

struct Batch {
    write: Write,
    good_sponsors: HashSet<Sponsor>,
    endings_changed: bool,
}

impl Batch {
    async fn apply(&mut self, change: &Change, now: u64) -> Result<()> {
        match change {
            Change::Register(new) => self.register(new).await,
            Change::Succeed(id, tokens) => actors::succeed(&mut self.write, id, tokens).await,
            Change::Unregister(id) => {
                self.endings_changed = true;
                actors::unregister(&mut self.write, id, now).await
            }
        }
    }

    async fn register(&mut self, new: &NewActor) -> Result<()> {
        let NewActor { registration, record, key_id, signers, proof, now } = new;
        // Checked again under the lock, so that no actor slips in behind its sponsor's revocation.
        if !self.good_sponsors.contains(&registration.sponsor) {
            registration.sponsor.standing(&mut self.write.db, registration.id.realm.realm_id, *now).await?;
            self.good_sponsors.insert(registration.sponsor.clone());
        }
        if let Some(signers) = signers {
            self.write.spend_nonce(signers).await?;
        }
        if let Some(ProofNonce { name, keep_until }) = proof
            && !self.write.spend(name, *keep_until).await?
        {
            return Err(Error::forbidden("the manufacturer's proof was used before; sign one with a new nonce"));
        }
        self.endings_changed |= actors::register(&mut self.write, registration, record, *key_id, *now).await?;
        Ok(())
    }
}
