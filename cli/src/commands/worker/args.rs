//! The flags of `troupe worker`, and the settings that they make.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use troupe_gpu_actor::devices::DeviceChoice;
use troupe_gpu_actor::{Confinement, WorkerConfig};
use troupe_jobs::{Kind, Money};
use troupe_protocol::MemberId;

use crate::args::NetworkArgs;
use crate::values;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(super) order: Option<super::control::Order>,
    /// What clients call this worker [default: the machine's name]
    #[arg(long, global = true, env = "TROUPE_WORKER_NAME", value_parser = values::name)]
    pub(super) name: Option<String>,
    /// auto for every GPU, cpu for none, or one GPU's UUID
    #[arg(long, env = "TROUPE_DEVICE", default_value = "auto")]
    device: DeviceChoice,
    /// How many jobs run at once [default: one for each GPU, or with none, one for each core]
    #[arg(long, env = "TROUPE_SLOTS", value_parser = clap::value_parser!(u32).range(1..=1024))]
    slots: Option<u32>,
    /// What confines jobs
    #[arg(long, env = "TROUPE_SANDBOX", default_value = "auto", ignore_case = true)]
    sandbox: SandboxArg,
    /// Something that clients can ask for, such as site=lab
    #[arg(long, env = "TROUPE_LABEL", value_name = "NAME=VALUE", value_delimiter = ',', value_parser = values::label)]
    label: Vec<(String, String)>,
    /// The price of a GPU-second [default, as for the next two: 0]
    #[arg(long, env = "TROUPE_PRICE", value_name = "AMOUNT")]
    price: Option<Money>,
    /// The price of a second of a job that holds no GPU
    #[arg(long, env = "TROUPE_CPU_PRICE", value_name = "AMOUNT")]
    cpu_price: Option<Money>,
    /// The price of a million tokens
    #[arg(long, env = "TROUPE_TOKEN_PRICE", value_name = "AMOUNT")]
    token_price: Option<Money>,
    #[command(flatten)]
    backends: BackendArgs,
    #[command(flatten)]
    allowed: AllowArgs,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    pub(super) network: NetworkArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SandboxArg {
    /// bubblewrap for commands, or else a container; where neither works, they are refused
    Auto,
    /// Podman or Docker for every job, or do not start
    Container,
    /// bubblewrap, or do not start; no container jobs
    Bubblewrap,
    /// Nothing: a job can do all that you can, and read this machine's keys; no container jobs
    None,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Other kinds of job")]
struct BackendArgs {
    /// podman or docker, or the path of one [default: the first of the two that works]
    #[arg(long, env = "TROUPE_CONTAINER_ENGINE", value_name = "PROGRAM", value_parser = values::word)]
    container_engine: Option<String>,
    /// The ONNX Runtime library, or a Python environment that has onnxruntime or onnxruntime-gpu
    #[arg(long, env = "TROUPE_ONNX_RUNTIME", value_name = "FILE")]
    onnx_runtime: Option<PathBuf>,
    /// Your own Ollama, llama.cpp or vLLM server, such as http://127.0.0.1:11434
    #[arg(long, env = "TROUPE_LLM_SERVER", value_name = "URL")]
    llm_server: Option<String>,
    /// Its API key, if it has one
    #[arg(long, env = "TROUPE_LLM_KEY", value_name = "KEY", hide_env_values = true)]
    llm_key: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What is accepted (repeat a flag, or use commas; a last * stands for anything)")]
struct AllowArgs {
    /// Only these members, by id [default: all of the realm]
    #[arg(long, env = "TROUPE_ALLOW_MEMBER", value_name = "ID", value_delimiter = ',')]
    allow_member: Vec<MemberId>,
    /// Only these of command, container, onnx and llm [default: all that work here]
    #[arg(long, env = "TROUPE_ALLOW_KIND", value_name = "KIND", value_delimiter = ',')]
    allow_kind: Vec<Kind>,
    /// Only images from these registries [default: Docker Hub, and those of GitHub, NVIDIA and Quay]
    #[arg(long, env = "TROUPE_ALLOW_REGISTRY", value_name = "HOST", value_delimiter = ',', value_parser = values::word)]
    allow_registry: Vec<String>,
    /// Only these images, with any tag unless you name one [default: all]
    #[arg(long, env = "TROUPE_ALLOW_IMAGE", value_name = "IMAGE", value_delimiter = ',', value_parser = values::word)]
    allow_image: Vec<String>,
    /// Only these LLMs by name, and ONNX models as sha256:HEX [default: all]
    #[arg(long, env = "TROUPE_ALLOW_MODEL", value_name = "MODEL", value_delimiter = ',', value_parser = values::word)]
    allow_model: Vec<String>,
    /// A private network that jobs' URLs may reach, as for your own S3 server [default: none]
    #[arg(long, env = "TROUPE_ALLOW_URL_NETWORK", value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    allow_url_network: Vec<IpNet>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitArgs {
    /// The cores that one job may keep busy [default: all]
    #[arg(long, env = "TROUPE_MAX_CPUS", value_name = "N", value_parser = values::cores)]
    max_cpus: Option<f64>,
    /// One job's memory [default: three quarters of the machine's]
    #[arg(long, env = "TROUPE_MAX_MEMORY", value_name = "SIZE", value_parser = values::nonzero_size)]
    max_memory: Option<u64>,
    /// One job's disk space, with its inputs [default: half of what is free]
    #[arg(long, env = "TROUPE_MAX_DISK", value_name = "SIZE", value_parser = values::nonzero_size)]
    max_disk: Option<u64>,
    /// One job's processes and threads [default: 4096]
    #[arg(long, env = "TROUPE_MAX_PROCESSES", value_name = "N", value_parser = clap::value_parser!(u32).range(16..))]
    max_processes: Option<u32>,
    /// One job's running time [default: 7d]
    #[arg(long, env = "TROUPE_MAX_TIME", value_name = "TIME", value_parser = values::duration)]
    max_time: Option<Duration>,
    /// One answer of an LLM [default: 8192]
    #[arg(long, env = "TROUPE_MAX_TOKENS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_tokens: Option<u32>,
    /// All transfers together, but for images, such as 10MB/s or 80Mbit/s [default: no limit]
    #[arg(long, env = "TROUPE_MAX_BANDWIDTH", value_name = "RATE", value_parser = values::bandwidth)]
    max_bandwidth: Option<u64>,
    /// The cache of inputs [default: 20GB]
    #[arg(long, env = "TROUPE_CACHE_SIZE", value_name = "SIZE", value_parser = values::size)]
    cache_size: Option<u64>,
    /// The outputs of ended jobs; a member with more waiting must fetch them first [default: 20GB]
    #[arg(long, env = "TROUPE_KEEP_SIZE", value_name = "SIZE", value_parser = values::nonzero_size)]
    keep_size: Option<u64>,
    /// How long outputs wait for their owner [default: 7d]
    #[arg(long, env = "TROUPE_KEEP_FOR", value_name = "TIME", value_parser = values::duration)]
    keep_for: Option<Duration>,
}

impl Args {
    pub(super) fn config(self, home: &Path) -> WorkerConfig {
        let Self { backends, allowed, limits, .. } = self;
        let mut config = WorkerConfig::new(self.name.unwrap_or_else(values::machine_name), home);
        (config.device, config.slots) = (self.device, self.slots.and_then(NonZeroU32::new));
        config.confinement = match self.sandbox {
            SandboxArg::Auto => Confinement::Auto,
            SandboxArg::Container => Confinement::Container,
            SandboxArg::Bubblewrap => Confinement::Bubblewrap,
            SandboxArg::None => Confinement::None,
        };
        config.labels = self.label.into_iter().collect();
        let prices = &mut config.prices;
        [prices.gpu_second, prices.cpu_second, prices.million_tokens] =
            [self.price, self.cpu_price, self.token_price].map(Option::unwrap_or_default);
        config.container_engine = backends.container_engine;
        (config.onnx_runtime, config.llm_server, config.llm_key) =
            (backends.onnx_runtime, backends.llm_server, backends.llm_key);
        config.url_networks = allowed.allow_url_network;
        config.cache_bytes = limits.cache_size.unwrap_or(config.cache_bytes);
        config.keep_bytes = limits.keep_size.unwrap_or(config.keep_bytes);
        config.keep_for = limits.keep_for.unwrap_or(config.keep_for);

        let policy = &mut config.policy;
        (policy.members, policy.kinds) = (allowed.allow_member, allowed.allow_kind);
        (policy.images, policy.models) = (allowed.allow_image, allowed.allow_model);
        if !allowed.allow_registry.is_empty() {
            policy.registries = allowed.allow_registry.iter().map(|host| host.to_ascii_lowercase()).collect();
        }
        (policy.max_cpus, policy.max_bytes_per_sec) = (limits.max_cpus, limits.max_bandwidth);
        (policy.max_memory_bytes, policy.max_disk_bytes) = (limits.max_memory, limits.max_disk);
        policy.max_processes = limits.max_processes.unwrap_or(policy.max_processes);
        policy.max_time = limits.max_time.unwrap_or(policy.max_time);
        policy.max_tokens = limits.max_tokens.unwrap_or(policy.max_tokens);
        config
    }
}
