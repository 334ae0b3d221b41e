//! The files under `/dev` through which a program reaches a card.

use std::fs;
use std::path::{Path, PathBuf};

/// Needed whichever card is used. WSL has `dxg` in place of all others.
const COMMON: [&str; 4] = ["nvidiactl", "nvidia-uvm", "nvidia-uvm-tools", "dxg"];

/// The nodes that exist under `root` for this card. Another card's node is never among them.
pub(super) fn of_card(root: &Path, uuid: &str, minor: Option<u32>) -> Vec<PathBuf> {
    let own = minor.or_else(|| minor_from_proc(root, uuid)).map(|minor| format!("nvidia{minor}"));
    let names = COMMON.into_iter().chain(own.as_deref());
    names.map(|name| root.join("dev").join(name)).filter(|node| node.exists()).collect()
}

/// The kernel module's own list, for machines without NVML.
fn minor_from_proc(root: &Path, uuid: &str) -> Option<u32> {
    fs::read_dir(root.join("proc/driver/nvidia/gpus")).ok()?.flatten().find_map(|card| {
        let information = fs::read_to_string(card.path().join("information")).ok()?;
        let field = |name| information.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        (field("GPU UUID:")? == uuid).then(|| field("Device Minor:")?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_gets_the_common_nodes_and_its_own() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("dev/nvidiactl", ""),
            ("dev/nvidia0", ""),
            ("dev/nvidia1", ""),
            ("proc/driver/nvidia/gpus/0000:01:00.0/information", "GPU UUID: \t GPU-a\nDevice Minor: \t 0\n"),
            ("proc/driver/nvidia/gpus/0000:02:00.0/information", "GPU UUID: \t GPU-b\nDevice Minor: \t 1\n"),
        ] {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        }
        let node = |name| root.path().join("dev").join(name);
        assert_eq!(of_card(root.path(), "GPU-c", Some(0)), [node("nvidiactl"), node("nvidia0")]);
        assert_eq!(of_card(root.path(), "GPU-b", None), [node("nvidiactl"), node("nvidia1")]);
        assert_eq!(of_card(root.path(), "GPU-c", None), [node("nvidiactl")]);
    }
}
