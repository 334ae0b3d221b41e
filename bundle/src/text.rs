//! Small text files, as people save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use troupe_protocol::decode_text;

/// Far more than a key file, a project's manifest or a schema takes.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The text, with `\n` for every line ending.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 1 MiB; is it the right file?"));
    }
    let text = decode_text(&bytes);
    if text.contains('\0') {
        return Err(io::Error::other("it is not text, or is UTF-16 with no byte order mark; save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.as_bytes()[..offset.min(text.len())].iter().filter(|byte| **byte == b'\n').count()
}

/// The folder that a file is in.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
