//! What a worker says about itself, and how that is spelt in an actor's generic labels and resources.

use serde::Serialize;
use troupe_actors::{ActrId, Advert, Availability, Candidate};
use troupe_protocol::printable;

use crate::CPU;

pub(crate) const NAME: &str = "name";
pub(crate) const GPUS: &str = "gpus";
/// Of the worker's largest GPU.
pub(crate) const VRAM: &str = "vram_bytes";
const SANDBOX: &str = "sandbox";
const SLOTS: &str = "slots";
const FREE_SLOTS: &str = "free_slots";

/// A worker's own description. None of it is proved.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Listing {
    pub name: String,
    /// From 0 to 5; higher is idler.
    pub power_reserve: f32,
    pub slots: u32,
    pub free_slots: u32,
    /// Its GPUs; none on a worker that has only its CPU.
    pub devices: Vec<GpuListing>,
    /// `bubblewrap` or `none`; absent on a worker that has no sandbox and so refuses jobs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sandbox: Option<String>,
    /// What it expects of its CPU in a challenge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_hashes_per_sec: Option<f64>,
    /// It finishes its jobs and takes no more.
    pub draining: bool,
}

/// One GPU of a [`Listing`]. What the driver does not tell is absent.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GpuListing {
    pub uuid: String,
    pub model: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vram_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hashes_per_sec: Option<f64>,
}

/// A worker as the server ranks it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OnlineWorker {
    #[serde(serialize_with = "as_text")]
    pub id: ActrId,
    #[serde(flatten)]
    pub listing: Listing,
}

fn as_text<S: serde::Serializer>(id: &ActrId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(id)
}

impl Listing {
    pub fn to_advert(&self) -> Advert {
        let mut advert = Advert::default();
        advert.power_reserve = Some(self.power_reserve);
        advert.availability = match self.free_slots {
            _ if self.draining => Availability::Unavailable,
            0 => Availability::Overloaded,
            _ => Availability::Full,
        };
        let mut resource = |name: &str, amount: Option<f64>| {
            advert.resources.extend(amount.map(|amount| (name.to_owned(), amount)));
        };
        resource(SLOTS, Some(self.slots.into()));
        resource(FREE_SLOTS, Some(self.free_slots.into()));
        resource(GPUS, Some(self.devices.len() as f64));
        resource(VRAM, self.devices.iter().filter_map(|gpu| gpu.vram_bytes).max().map(|bytes| bytes as f64));
        resource("cpu.hash_rate", self.cpu_hashes_per_sec);
        for (index, gpu) in self.devices.iter().enumerate() {
            resource(&format!("gpu.{index}.vram_bytes"), gpu.vram_bytes.map(|bytes| bytes as f64));
            resource(&format!("gpu.{index}.hash_rate"), gpu.hashes_per_sec);
            advert.labels.insert(format!("gpu.{index}.uuid"), gpu.uuid.clone());
            advert.labels.insert(format!("gpu.{index}.model"), gpu.model.clone());
        }
        advert.labels.insert(NAME.into(), self.name.clone());
        advert.labels.extend(self.sandbox.clone().map(|sandbox| (SANDBOX.into(), sandbox)));
        advert
    }

    /// The rate that the worker expects of `device`, if it has such a device and has said.
    pub fn hash_rate(&self, device: &str) -> Option<f64> {
        match device {
            CPU => self.cpu_hashes_per_sec,
            uuid => self.devices.iter().find(|gpu| gpu.uuid == uuid)?.hashes_per_sec,
        }
    }
}

impl From<Candidate> for OnlineWorker {
    fn from(candidate: Candidate) -> Self {
        let label = |name: &str| candidate.labels.get(name).map(|text| printable(text).into_owned());
        let resource = |name: &str| candidate.resources.get(name).copied();
        let gpu = |index: usize| {
            Some(GpuListing {
                uuid: label(&format!("gpu.{index}.uuid"))?,
                model: label(&format!("gpu.{index}.model")).unwrap_or_default(),
                vram_bytes: resource(&format!("gpu.{index}.vram_bytes")).map(|bytes| bytes as u64),
                hashes_per_sec: resource(&format!("gpu.{index}.hash_rate")),
            })
        };
        let listing = Listing {
            name: label(NAME).unwrap_or_else(|| candidate.id.to_string()),
            power_reserve: candidate.power_reserve.unwrap_or_default(),
            slots: resource(SLOTS).unwrap_or_default() as u32,
            free_slots: resource(FREE_SLOTS).unwrap_or_default() as u32,
            devices: (0..).map_while(gpu).collect(),
            sandbox: label(SANDBOX),
            cpu_hashes_per_sec: resource("cpu.hash_rate"),
            draining: candidate.availability == Some(Availability::Unavailable),
        };
        Self { id: candidate.id, listing }
    }
}
