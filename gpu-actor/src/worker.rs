//! Starting a worker, keeping its advert true, and stopping it.

use std::fs::{self, File, TryLockError};
use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use troupe_actors::{ActrId, Enrolment, Membership, Node, NodeBuilder};
use troupe_jobs::spec::{SpecError, check_name};
use troupe_jobs::wire::worker_service;
use troupe_jobs::{GpuListing, Listing};
use troupe_sandbox::Sandbox;

use crate::capacity::{Capacity, Card};
use crate::devices::{DeviceChoice, DeviceError, Devices, Gpu};
use crate::journal::Journal;
use crate::service::Handlers;
use crate::{prover, proving};

/// Handlers beyond the slots: for offers that will be refused, challenges, and receipts still on their way.
const SPARE_HANDLERS: usize = 64;
const READINGS_EVERY: Duration = Duration::from_secs(5);
const FORGET_EVERY: Duration = Duration::from_secs(24 * 3600);
/// For stopped jobs to end and hand over what they have.
const STOP_TIME: Duration = Duration::from_secs(10);

/// What must confine a worker's jobs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Confinement {
    /// A sandbox. Where none works, the worker starts and refuses every job.
    #[default]
    Auto,
    /// bubblewrap, or the worker does not start.
    Bubblewrap,
    /// Nothing: a job can do whatever the worker's user can.
    None,
}

/// The settings of a [`Worker`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WorkerConfig {
    pub name: String,
    /// The member's home. The worker keeps its key and its jobs in `workers/NAME` there. A hosted one
    /// has no key of its own, and keeps its jobs in its data folder.
    pub home: PathBuf,
    pub device: DeviceChoice,
    /// How many jobs run at once. By default one for each GPU, or with no GPU one for each core.
    pub slots: Option<NonZeroU32>,
    pub confinement: Confinement,
}

impl WorkerConfig {
    pub fn new(name: impl Into<String>, home: impl Into<PathBuf>) -> Self {
        let (device, confinement) = Default::default();
        Self { name: name.into(), home: home.into(), device, slots: None, confinement }
    }
}

/// Why a worker does not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("the name {0}")]
    Name(#[from] SpecError),
    #[error("a worker named {0} is running in this home already; give this one another with --name")]
    AlreadyRunning(String),
    #[error("cannot use {}: {cause}", path.display())]
    Storage { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Membership(#[from] troupe_uplink::Error),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Sandbox(#[from] troupe_sandbox::Unavailable),
    #[error(transparent)]
    Node(#[from] troupe_actors::Error),
}

/// What the handlers share.
pub(crate) struct State {
    pub(crate) home: PathBuf,
    pub(crate) workdirs: PathBuf,
    pub(crate) jobs_taken: AtomicU64,
    pub(crate) journal: Arc<Journal>,
    pub(crate) devices: Arc<Devices>,
    pub(crate) sandbox: Result<Sandbox, troupe_sandbox::Unavailable>,
    /// The parts that do not change.
    pub(crate) listing: Listing,
    pub(crate) capacity: watch::Sender<Capacity>,
    pub(crate) unfinished: TaskTracker,
    pub(crate) stopping: CancellationToken,
    /// Outlives the actor's own, so clean-up can be started from any destructor.
    pub(crate) runtime: tokio::runtime::Handle,
    _lock: File,
}

impl State {
    fn current_listing(&self) -> Listing {
        let (capacity, mut listing) = (self.capacity.borrow(), self.listing.clone());
        if self.sandbox.is_ok() {
            listing.power_reserve = capacity.power_reserve();
            listing.free_slots = capacity.free_slots();
        }
        listing.draining = capacity.draining;
        listing
    }
}

/// A running worker. Dropping it kills its jobs.
pub struct Worker {
    node: Node,
    state: Arc<State>,
    _upkeep: AbortOnDropHandle<()>,
}

impl Worker {
    /// Returns once clients can find the worker. `node` is of the worker type, and has any network settings.
    pub async fn start(config: WorkerConfig, node: NodeBuilder) -> Result<Self, StartError> {
        check_name(&config.name)?;
        let (folder, node) = if troupe_actors::hosting::is_hosted() {
            (node.data_folder()?, node)
        } else {
            let (folder, membership) =
                (config.home.join("workers").join(&config.name), Membership::load(&config.home)?);
            let key = troupe_uplink::load_or_create_key(&folder.join("key.json"))?;
            (folder, node.enrolment(Enrolment::Member(membership)).key(key))
        };
        let sandbox = match config.confinement {
            Confinement::Auto => Sandbox::bubblewrap().await,
            Confinement::Bubblewrap => Ok(Sandbox::bubblewrap().await?),
            Confinement::None => Ok(Sandbox::none()),
        };
        let state = spawn_blocking(move || prepare(config, sandbox, folder)).await;
        let state = Arc::new(state.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()))?);

        let shared = state.clone();
        let node = node
            .serve(worker_service(move || Handlers(shared.clone())))
            .serve(proving::service(state.devices.clone()))
            // The realm's actors may all ask. The handlers go by the member behind each.
            .allow("*:*:*")
            .concurrency(state.listing.slots as usize + SPARE_HANDLERS)
            .advertise(state.current_listing().to_advert())
            .start()
            .await?;
        let upkeep = AbortOnDropHandle::new(tokio::spawn(keep_up(node.clone(), state.clone())));
        Ok(Self { node, state, _upkeep: upkeep })
    }

    pub fn id(&self) -> &ActrId {
        self.node.id()
    }

    /// What the worker now says about itself.
    pub fn listing(&self) -> Listing {
        self.state.current_listing()
    }

    /// Why it works on the CPU, if it does.
    pub fn why_no_gpu(&self) -> Option<&str> {
        self.state.devices.why_no_gpu()
    }

    /// Why it refuses jobs, if it does.
    pub fn why_no_sandbox(&self) -> Option<&troupe_sandbox::Unavailable> {
        self.state.sandbox.as_ref().err()
    }

    /// Waits until the server has ended this worker, as by revoking its member.
    pub async fn stopped(&self) -> Result<(), troupe_actors::Error> {
        self.node.stopped().await
    }

    /// Takes no more jobs, and waits until those it has are done and delivered.
    pub async fn drain(&self) {
        self.state.capacity.send_modify(|capacity| capacity.draining = true);
        self.state.unfinished.close();
        self.state.unfinished.wait().await;
    }

    /// Cancels whatever jobs are left, and leaves.
    pub async fn stop(self) {
        self.state.stopping.cancel();
        let _ = tokio::time::timeout(STOP_TIME, self.drain()).await;
        self.node.shutdown().await;
    }
}

/// The blocking part of the start: the disk, the driver, and a moment of hashing on each device.
fn prepare(
    config: WorkerConfig,
    sandbox: Result<Sandbox, troupe_sandbox::Unavailable>,
    folder: PathBuf,
) -> Result<State, StartError> {
    let storage = |cause| StartError::Storage { path: folder.clone(), cause };
    let lock = File::create(folder.join("lock")).map_err(storage)?;
    if let Err(TryLockError::WouldBlock) = lock.try_lock() {
        return Err(StartError::AlreadyRunning(config.name));
    }
    let workdirs = folder.join("jobs");
    fresh_folder(&workdirs).map_err(storage)?;

    let devices = Arc::new(Devices::discover(&config.device)?);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let slots =
        config.slots.map_or(if devices.gpus().is_empty() { cores } else { devices.gpus().len() } as u32, u32::from);
    let mut listing = Listing::default();
    listing.name = config.name;
    listing.slots = slots;
    listing.devices = devices.gpus().iter().map(describe).collect();
    listing.sandbox = sandbox.as_ref().ok().map(|sandbox| sandbox.name().to_owned());
    listing.cpu_hashes_per_sec = hash_rate(None);
    let cards = devices.gpus().iter().map(|gpu| Card { vram_bytes: gpu.vram_bytes, ..Card::default() }).collect();
    Ok(State {
        workdirs,
        jobs_taken: 0.into(),
        journal: Journal::open(&folder).map_err(storage)?,
        home: config.home,
        devices,
        sandbox,
        listing,
        capacity: watch::Sender::new(Capacity::new(slots, cards)),
        unfinished: TaskTracker::new(),
        stopping: CancellationToken::new(),
        runtime: tokio::runtime::Handle::current(),
        _lock: lock,
    })
}

/// What is there was left by a worker that was killed.
fn fresh_folder(path: &Path) -> io::Result<()> {
    troupe_sandbox::remove_workdir(path)?;
    fs::create_dir(path)
}

fn describe(gpu: &Gpu) -> GpuListing {
    let mut listed = GpuListing::default();
    listed.uuid.clone_from(&gpu.uuid);
    listed.model.clone_from(&gpu.model);
    listed.vram_bytes = gpu.vram_bytes;
    listed.hashes_per_sec = hash_rate(Some(gpu));
    listed
}

fn hash_rate(gpu: Option<&Gpu>) -> Option<f64> {
    let rate =
        prover::estimate_rate(gpu).inspect_err(|error| tracing::warn!(%error, "a device cannot take challenges"));
    rate.ok().map(f64::round)
}

async fn keep_up(node: Node, state: Arc<State>) {
    let advertise = async {
        let mut changes = state.capacity.subscribe();
        loop {
            node.advertise(state.current_listing().to_advert());
            let _ = changes.changed().await;
        }
    };
    let read_gpus = every(READINGS_EVERY, &state, |state| {
        let readings: Vec<_> = state.devices.gpus().iter().map(|gpu| state.devices.readings(&gpu.uuid)).collect();
        state.capacity.send_modify(|capacity| {
            for (card, reading) in capacity.cards.iter_mut().zip(readings) {
                card.utilisation_percent = reading.utilisation_percent;
            }
        });
    });
    let forget = every(FORGET_EVERY, &state, |state| {
        if let Err(error) = state.journal.forget_old(SystemTime::now()) {
            tracing::warn!(%error, "cannot forget old job ids");
        }
    });
    tokio::join!(advertise, read_gpus, forget);
}

async fn every(period: Duration, state: &Arc<State>, chore: fn(&State)) {
    loop {
        let state = state.clone();
        let _ = spawn_blocking(move || chore(&state)).await;
        tokio::time::sleep(period).await;
    }
}
