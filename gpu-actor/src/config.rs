//! What a provider decides about its worker.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use troupe_jobs::Prices;

use crate::Policy;
use crate::devices::DeviceChoice;

/// What must confine a worker's commands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Confinement {
    /// bubblewrap, or else a container. Where neither works, the worker starts and refuses them.
    #[default]
    Auto,
    /// A container, or the worker does not start.
    Container,
    /// bubblewrap, or the worker does not start. It takes no container jobs.
    Bubblewrap,
    /// Nothing: a job can do whatever the worker's user can. It takes no container jobs.
    None,
}

/// The settings of a [`Worker`](crate::Worker).
#[derive(Clone)]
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
    /// `podman` or `docker`, or the path of one. By default the first that works.
    pub container_engine: Option<String>,
    pub labels: BTreeMap<String, String>,
    pub prices: Prices,
    pub policy: Policy,
    /// For inputs that no job is using.
    pub cache_bytes: u64,
    /// For the outputs and logs of ended jobs.
    pub keep_bytes: u64,
    /// How long those wait for their owner.
    pub keep_for: Duration,
    /// The ONNX Runtime library, or a folder or Python environment that has it.
    pub onnx_runtime: Option<PathBuf>,
    /// The URL of the provider's own OpenAI-compatible server, and its key.
    pub llm_server: Option<String>,
    pub llm_key: Option<String>,
    /// Networks that a job's URLs may reach although they are private or the provider's own.
    pub url_networks: Vec<IpNet>,
}

impl WorkerConfig {
    pub fn new(name: impl Into<String>, home: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            home: home.into(),
            device: DeviceChoice::Auto,
            slots: None,
            confinement: Confinement::Auto,
            container_engine: None,
            labels: BTreeMap::new(),
            prices: Prices::default(),
            policy: Policy::default(),
            cache_bytes: 20_000_000_000,
            keep_bytes: 20_000_000_000,
            keep_for: Duration::from_secs(7 * 24 * 3600),
            onnx_runtime: None,
            llm_server: None,
            llm_key: None,
            url_networks: Vec::new(),
        }
    }
}
