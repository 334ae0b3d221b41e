//! The image over which the machine's own folders are mounted. It holds only links such as `/bin`.

use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use super::engine::{Engine, Stored, answer};
use crate::view::{create_for_all, system_links};

/// Imports it if need be: the provider may prune images at any time. Blocks.
pub(super) fn image(engine: &Engine) -> Result<Stored, String> {
    let links: String = system_links().map(|(link, _)| link.replace('/', "-")).collect();
    let name = format!("localhost/troupe-base:1{links}");
    if let Some(stored) = engine.stored(&name)? {
        return Ok(stored);
    }
    let folder = tempfile::tempdir().map_err(|error| error.to_string())?;
    let (root, archive) = (folder.path().join("root"), folder.path().join("root.tar"));
    fill(&root).map_err(|error| error.to_string())?;
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "-cf"]).arg(&archive).arg("-C").arg(&root).arg(".");
    answer(&mut tar).map_err(|cause| format!("`tar` cannot pack {name}: {cause}"))?;
    answer(engine.command().arg("import").arg(archive).arg(&name))?;
    engine.stored(&name)?.ok_or_else(|| format!("it did not keep {name}"))
}

fn fill(root: &Path) -> io::Result<()> {
    create_for_all(root, true)?;
    system_links().try_for_each(|(link, target)| symlink(target, root.join(link.trim_start_matches('/'))))
}
