//! The names of manufacturers, and of the files in a package.

use std::collections::HashMap;

use crate::Error;
use crate::limits::MAX_PATH_BYTES;

pub(crate) const MANIFEST: &str = "manifest.toml";
pub(crate) const SIGNATURE: &str = "manifest.sig";

/// Checks that `name` suits both actr's registry and an actor type.
pub fn check_manufacturer(name: &str) -> Result<(), Error> {
    let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit());
    if name.len() <= 32 && name.starts_with(|c: char| c.is_ascii_lowercase()) && name.split('-').all(is_word) {
        return Ok(());
    }
    Err(Error::malformed(
        "a manufacturer's name has 1 to 32 of a-z, 0-9 and single inner '-', and starts with a letter",
    ))
}

/// The paths of one package: each stays inside its folder, and no two meet, even where letter case does not count.
#[derive(Default)]
pub(crate) struct Paths {
    /// Each file and folder by its lower-case path: how it was spelt, and whether it is a file.
    taken: HashMap<String, (String, bool)>,
}

impl Paths {
    /// Starts with the manifest and its signature.
    pub(crate) fn of_package() -> Self {
        Self { taken: [MANIFEST, SIGNATURE].map(|name| (name.into(), (name.into(), true))).into() }
    }

    pub(crate) fn add(&mut self, path: &str) -> Result<(), String> {
        check_path(path)?;
        let folders = path.match_indices('/').map(|(end, _)| (&path[..end], false));
        for (name, is_file) in folders.chain([(path, true)]) {
            // By way of upper case, so that 'ς' meets 'σ'.
            match self.taken.insert(name.to_uppercase().to_lowercase(), (name.to_owned(), is_file)) {
                Some((other, _)) if other != name => {
                    return Err(format!("{name:?} and {other:?} differ only in letter case"));
                }
                Some((_, true)) if is_file => return Err(format!("two files are named {name:?}")),
                Some((_, was_file)) if was_file != is_file => {
                    return Err(format!("{name:?} is both a file and a folder"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn check_path(path: &str) -> Result<(), String> {
    if path.len() > MAX_PATH_BYTES {
        let start: String = path.chars().take(60).collect();
        Err(format!("the path that starts {start:?} is over {MAX_PATH_BYTES} bytes"))
    } else if path.starts_with('/') || path.split(['/', '\\']).any(|part| part == "..") {
        Err(format!("the path {path:?} leads outside the package"))
    } else if path.contains(|c: char| c.is_control() || "\\:".contains(c))
        || path.split('/').any(|part| part.is_empty() || part.ends_with(['.', ' ']))
    {
        Err(format!(
            "the path {path:?} has '\\', ':', a control character, or a part that is empty or ends in '.' or ' '"
        ))
    } else {
        Ok(())
    }
}
