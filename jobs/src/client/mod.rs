//! The client's end: finding workers, challenging them, and running jobs on them.

mod challenge;
mod job;
mod run;

use std::fmt::Write;

pub use challenge::HashProof;
pub use job::{Event, Job, Outcome};
use troupe_actors::{ActrId, ActrType, Connection, Membership, Node, Target};
use troupe_protocol::printable;

use crate::files::FileError;
use crate::proof::ProofError;
use crate::receipt::ReceiptError;
use crate::spec::SpecError;
use crate::wire::WorkerClient;
use crate::{OnlineWorker, listing};

/// How many workers are asked before a job or a challenge is given up.
const SHORTLIST: u32 = 16;
/// The most that the server lists at once.
const MAX_LISTED: u32 = 1000;

/// Why a job or a challenge gave no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no worker is online; start one with `troupe worker` on a machine that has joined as a worker")]
    NoWorker,
    #[error("no worker named {0:?} is online; `troupe workers` lists those that are")]
    NoSuchWorker(String),
    #[error("several workers are named {0:?}; name one by its id, which `troupe workers` shows")]
    AmbiguousWorker(String),
    /// Each worker's name, and its reason.
    #[error("no worker can take the job:{}", list(.0))]
    NoneFits(Vec<(String, String)>),
    #[error("worker {worker} has no device {device:?}; `troupe workers` lists its devices")]
    NoSuchDevice { worker: String, device: String },
    #[error("the job was cancelled before it started")]
    Cancelled,
    #[error("worker {worker} failed: {cause}")]
    Worker { worker: String, cause: troupe_actors::Error },
    #[error("worker {worker} is not to be trusted: {what}")]
    Dishonest { worker: String, what: String },
    #[error("worker {worker} failed its challenge: {cause}")]
    Proof { worker: String, cause: ProofError },
    #[error(transparent)]
    Network(#[from] troupe_actors::Error),
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Files(#[from] FileError),
    #[error(transparent)]
    Receipt(#[from] ReceiptError),
}

fn list(refusals: &[(String, String)]) -> String {
    refusals.iter().fold(String::new(), |mut text, (worker, reason)| {
        let _ = write!(text, "\n  {worker}: {}", printable(reason));
        text
    })
}

/// Runs jobs for one member, straight on the workers.
#[derive(Clone)]
pub struct JobClient {
    node: Node,
    owner: Membership,
}

impl JobClient {
    /// `node` must be an actor of the member `owner`.
    pub fn new(node: Node, owner: Membership) -> Self {
        Self { node, owner }
    }

    /// The workers that are online, busy ones too, best first.
    pub async fn workers(&self) -> Result<Vec<OnlineWorker>, Error> {
        let found = self.all_workers()?.candidates(MAX_LISTED).await?;
        Ok(found.ranked.into_iter().map(Into::into).collect())
    }

    fn all_workers(&self) -> Result<Target, Error> {
        Ok(self.node.target(ActrType::worker())?)
    }

    /// A name is only a worker's own claim, so one that two of them make is refused rather than guessed at.
    async fn find(&self, name_or_id: &str) -> Result<OnlineWorker, Error> {
        let mut found = match name_or_id.parse::<ActrId>() {
            Ok(id) => self.workers().await?.into_iter().filter(|worker| worker.id == id).collect(),
            Err(_) => {
                let named = self.all_workers()?.require_label(listing::NAME, name_or_id).candidates(2).await?;
                named.ranked.into_iter().map(OnlineWorker::from).collect::<Vec<_>>()
            }
        };
        match (found.pop(), found.is_empty()) {
            (Some(worker), true) => Ok(worker),
            (Some(_), false) => Err(Error::AmbiguousWorker(name_or_id.to_owned())),
            (None, _) => Err(Error::NoSuchWorker(name_or_id.to_owned())),
        }
    }

    async fn connect(&self, worker: &OnlineWorker) -> Result<(WorkerClient, Connection), troupe_actors::Error> {
        let target = self.node.target(&worker.id)?;
        let connection = target.connect().await?;
        Ok((WorkerClient::new(target), connection))
    }
}

impl OnlineWorker {
    fn failed(&self, cause: troupe_actors::Error) -> Error {
        Error::Worker { worker: self.listing.name.clone(), cause }
    }

    fn dishonest(&self, what: impl ToString) -> Error {
        Error::Dishonest { worker: self.listing.name.clone(), what: what.to_string() }
    }
}
