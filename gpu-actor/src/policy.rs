//! Whose jobs a provider accepts, with what, and how much each may use.

use std::time::Duration;

use bytesize::ByteSize;
use troupe_jobs::wire::job_spec::Work;
use troupe_jobs::wire::{JobSpec, entry};
use troupe_jobs::{Code, Failure, Kind, files};
use troupe_protocol::{Member, MemberId, Role};
use troupe_sandbox::{Image, Limits};

const REGISTRIES: [&str; 4] = ["docker.io", "ghcr.io", "nvcr.io", "quay.io"];
/// The least that the kernel can give.
const LEAST_MILLICPUS: u32 = 10;

/// An empty list allows all. In an image or a model, a last `*` stands for anything.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Policy {
    pub members: Vec<MemberId>,
    pub kinds: Vec<Kind>,
    pub registries: Vec<String>,
    pub images: Vec<String>,
    /// The names of LLMs, and the digests of ONNX models as `sha256:HEX`.
    pub models: Vec<String>,
    /// These four are for each job. By default it may use all cores,
    pub max_cpus: Option<f64>,
    /// three quarters of the machine's memory,
    pub max_memory_bytes: Option<u64>,
    /// and half of the disk space that was free when the worker started.
    pub max_disk_bytes: Option<u64>,
    pub max_processes: u32,
    pub max_time: Duration,
    /// Of one answer of an LLM.
    pub max_tokens: u32,
    /// For all of the worker's transfers together.
    pub max_bytes_per_sec: Option<u64>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            members: Vec::new(),
            kinds: Vec::new(),
            registries: REGISTRIES.map(str::to_owned).into(),
            images: Vec::new(),
            models: Vec::new(),
            max_cpus: None,
            max_memory_bytes: None,
            max_disk_bytes: None,
            max_processes: 4096,
            max_time: Duration::from_secs(7 * 24 * 3600),
            max_tokens: 8192,
            max_bytes_per_sec: None,
        }
    }
}

/// What one job may use.
#[derive(Debug)]
pub(crate) struct Terms {
    pub(crate) limits: Limits,
    pub(crate) time: Duration,
    pub(crate) image: Option<Image>,
}

fn allows(patterns: &[String], text: &str) -> bool {
    let matches = |pattern: &String| pattern.strip_suffix('*').map_or(pattern == text, |start| text.starts_with(start));
    patterns.is_empty() || patterns.iter().any(matches)
}

/// The job's own wish, where 0 is none, within the provider's cap.
fn within(wish: u64, cap: Option<u64>, what: &str, show: fn(u64) -> String) -> Result<Option<u64>, Failure> {
    match cap {
        Some(cap) if wish > cap => {
            let why = format!("it gives a job at most {} of {what}, and this one needs {}", show(cap), show(wish));
            Err(Code::LimitExceeded.because(why))
        }
        _ => Ok(Some(wish).filter(|&wish| wish > 0).or(cap)),
    }
}

impl Policy {
    pub(crate) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        (limits.memory_bytes, limits.disk_bytes) = (self.max_memory_bytes, self.max_disk_bytes);
        (limits.cpus, limits.processes) = (self.max_cpus, Some(self.max_processes));
        limits
    }

    /// For a job's inputs to come, and again for its outputs to go to their URL.
    pub(crate) fn transfer_time(&self) -> Duration {
        self.max_time.clamp(Duration::from_secs(3600), Duration::from_secs(24 * 3600))
    }

    pub(crate) fn allows_model(&self, model: &str) -> bool {
        allows(&self.models, model)
    }

    pub(crate) fn check_member(&self, member: &Member) -> Result<(), Failure> {
        if member.role == Role::Worker {
            let denial = "denied: a member with the worker role may not run jobs; join with a client invite";
            return Err(Code::AuthFailed.because(denial));
        }
        self.check_listed(member)
    }

    pub(crate) fn check_listed(&self, member: &Member) -> Result<(), Failure> {
        let id = member.id();
        match self.members.is_empty() || self.members.contains(&id) {
            true => Ok(()),
            false => Err(Code::NotAllowed.because(format_args!("its provider has not passed `--allow-member {id}`"))),
        }
    }

    pub(crate) fn terms(&self, spec: &JobSpec) -> Result<Terms, Failure> {
        let size = |bytes| ByteSize(bytes).display().si().to_string();
        let cores = |millicpus| format!("{} cores", millicpus as f64 / 1000.0);
        let time = |millis| humantime::format_duration(Duration::from_millis(millis)).to_string();
        let mut limits = self.limits();
        limits.memory_bytes = within(spec.memory_bytes, self.max_memory_bytes, "memory", size)?;
        limits.disk_bytes = within(spec.disk_bytes, self.max_disk_bytes, "disk", size)?;
        within(files::total_bytes(&spec.inputs), limits.disk_bytes, "disk", size)?;
        let wish = if spec.millicpus == 0 { 0 } else { spec.millicpus.max(LEAST_MILLICPUS) };
        let millicpus = within(wish.into(), self.max_cpus.map(|cpus| (cpus * 1000.0).ceil() as u64), "CPU", cores)?;
        limits.cpus = millicpus.map(|millicpus| millicpus as f64 / 1000.0);
        let time = within(spec.timeout_ms, Some(self.max_time.as_millis() as u64), "running time", time)?;

        let mut image = None;
        match &spec.work {
            Some(Work::Command(command)) if !command.image.is_empty() => image = Some(self.image(&command.image)?),
            Some(Work::Onnx(onnx)) => self.check_onnx(spec, &onnx.model)?,
            _ => {}
        }
        Ok(Terms { limits, time: time.map_or(self.max_time, Duration::from_millis), image })
    }

    fn image(&self, reference: &str) -> Result<Image, Failure> {
        let image: Image = reference.parse().map_err(|error| Code::InvalidJob.because(error))?;
        let (registry, repository) = (image.registry().to_string(), image.repository().to_string());
        if !allows(&self.registries, &registry) {
            let why = format!("it takes no images from {registry}, only from {}", self.registries.join(", "));
            return Err(Code::NotAllowed.because(why));
        }
        // A provider writes an image as a client would, so `python` allows every tag of the official one.
        let spelt_out = |pattern: &String| match pattern.parse::<Image>() {
            Ok(whole) if pattern.rsplit('/').next().is_some_and(|name| name.contains([':', '@'])) => whole.to_string(),
            Ok(untagged) => untagged.repository().to_string(),
            Err(_) => pattern.clone(),
        };
        let patterns: Vec<_> = self.images.iter().map(spelt_out).collect();
        match allows(&patterns, &repository) || allows(&patterns, &image.to_string()) {
            true => Ok(image),
            false => {
                Err(Code::NotAllowed.because(format_args!("it does not run {image}, only {}", patterns.join(", "))))
            }
        }
    }

    /// A file's name is only its sender's word, so an ONNX model is known by its digest.
    fn check_onnx(&self, spec: &JobSpec, model: &str) -> Result<(), Failure> {
        let kind = spec.inputs.iter().find(|entry| entry.path == model).and_then(|entry| entry.kind.as_ref());
        let Some(entry::Kind::File(file)) = kind else {
            return Err(Code::InvalidJob.because(format_args!("the model {model:?} is not a plain file")));
        };
        let digest = format!("sha256:{}", hex::encode(&file.sha256));
        match self.allows_model(&digest) {
            true => Ok(()),
            false => {
                Err(Code::NotAllowed.because(format_args!("its provider has not passed `--allow-model {digest}`")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_must_be_of_a_listed_registry_and_name() {
        let mut policy = Policy::default();
        assert!(policy.image("python:3.12").is_ok() && policy.image("ghcr.io/a/b").is_ok());
        for other in ["example.org/a", "docker.io.example.org/a", "localhost:5000/a", "192.168.1.1/a"] {
            assert_eq!(policy.image(other).unwrap_err().code, Code::NotAllowed, "{other}");
        }
        policy.images = ["python", "alpine:3", "nvcr.io/nvidia/*"].map(str::to_owned).into();
        for (image, is_allowed) in [
            ("docker.io/library/python:3.12", true),
            ("python-tools", false),
            ("alpine:3", true),
            ("alpine:edge", false),
            ("nvcr.io/nvidia/pytorch:24.01", true),
            ("nvcr.io/nvidiax/pytorch", false),
        ] {
            assert_eq!(policy.image(image).is_ok(), is_allowed, "{image}");
        }
    }

    #[test]
    fn a_job_gets_what_it_asks_for_or_else_the_cap() {
        let policy = Policy { max_memory_bytes: Some(1000), max_cpus: Some(2.0), ..Policy::default() };
        let terms = policy.terms(&JobSpec { millicpus: 500, timeout_ms: 7, ..JobSpec::default() }).unwrap();
        assert_eq!((terms.limits.memory_bytes, terms.limits.cpus, terms.time.as_millis()), (Some(1000), Some(0.5), 7));
        let refusal = policy.terms(&JobSpec { memory_bytes: 2000, ..JobSpec::default() }).unwrap_err();
        assert_eq!(
            refusal.to_string(),
            "it gives a job at most 1.0 kB of memory, and this one needs 2.0 kB [LIMIT_EXCEEDED]"
        );
    }
}
