//! What NVML tells about a card. It numbers cards its own way and shows hidden ones too, so it is asked only by UUID.

use std::sync::LazyLock;

use nvml_wrapper::{Device, Nvml};

use super::Readings;

/// Never dropped: nvml-wrapper panics on drop if the library lacks its shutdown function.
static NVML: LazyLock<Option<Nvml>> = LazyLock::new(|| {
    Nvml::init().inspect_err(|error| tracing::warn!("GPU load cannot be read, as NVML does not start: {error}")).ok()
});

fn card(uuid: &str) -> Option<Device<'static>> {
    NVML.as_ref()?.device_by_uuid(uuid).ok()
}

pub(super) fn vram_bytes(uuid: &str) -> Option<u64> {
    Some(card(uuid)?.memory_info().ok()?.total).filter(|&bytes| bytes > 0)
}

/// The N of the card's `/dev/nvidiaN`.
pub(super) fn minor_number(uuid: &str) -> Option<u32> {
    card(uuid)?.minor_number().ok()
}

pub(super) fn readings(uuid: &str) -> Readings {
    let Some(card) = card(uuid) else { return Readings::default() };
    Readings {
        utilisation_percent: card.utilization_rates().ok().map(|rates| rates.gpu),
        free_vram_bytes: card.memory_info().ok().filter(|memory| memory.total > 0).map(|memory| memory.free),
    }
}
