//! The bodies of uploads, laid out as parts so that their length is known before any file is read.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use tar::{EntryType, Header};
use troupe_jobs::wire::Entry;
use troupe_jobs::wire::entry::Kind;

const TAR_BLOCK: u64 = 512;

#[derive(Clone)]
pub(super) enum Part<'a> {
    Bytes(Bytes),
    File { path: &'a str, size: u64 },
}

impl Part<'_> {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File { size, .. } => *size,
        }
    }

    fn zeros(count: u64) -> Self {
        Self::Bytes(Bytes::from_static(&[0; 2 * TAR_BLOCK as usize][..count as usize]))
    }
}

/// A tar archive. Its headers take 512 bytes of memory for each entry: 51 MB at the most entries, and about twice that if
/// their names are long.
pub(super) fn archive(entries: &[Entry], unix_time: u64) -> io::Result<Vec<Part<'_>>> {
    // Given no content, the builder writes only the headers, with the extra ones that long names need.
    let mut builder = tar::Builder::new(Vec::new());
    let mut parts = Vec::new();
    for Entry { path, kind } in entries {
        let (entry_type, mode, size) = match kind {
            Some(Kind::File(file)) => (EntryType::Regular, if file.executable { 0o755 } else { 0o644 }, file.size),
            Some(Kind::Link(_)) => (EntryType::Symlink, 0o777, 0),
            Some(Kind::Folder(_)) | None => (EntryType::Directory, 0o755, 0),
        };
        let mut header = Header::new_gnu();
        header.set_entry_type(entry_type);
        header.set_mode(mode);
        header.set_size(size);
        header.set_mtime(unix_time);
        header.set_uid(0);
        header.set_gid(0);
        match kind {
            Some(Kind::Link(target)) => builder.append_link(&mut header, path, target)?,
            _ => builder.append_data(&mut header, path, io::empty())?,
        }
        parts.push(Part::Bytes(std::mem::take(builder.get_mut()).into()));
        if size > 0 {
            parts.extend([Part::File { path, size }, Part::zeros(size.next_multiple_of(TAR_BLOCK) - size)]);
        }
    }
    parts.push(Part::zeros(2 * TAR_BLOCK));
    Ok(parts)
}

/// The content type and the parts of a form that stores `file` under `key`.
pub(super) fn form<'a>(fields: &BTreeMap<String, String>, key: &str, file: Part<'a>) -> (String, [Part<'a>; 3]) {
    let boundary = hex::encode(rand::random::<[u8; 16]>());
    let opening = format!("--{boundary}\r\nContent-Disposition: form-data; name=");
    let fields = fields.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain([("key", key)]);
    let mut head: String = fields.map(|(name, value)| format!("{opening}{name:?}\r\n\r\n{value}\r\n")).collect();
    // S3 replaces `${filename}` in a key with the name given here, so this name leaves every key as it is.
    head += &format!("{opening}\"file\"; filename=\"${{filename}}\"\r\nContent-Type: application/octet-stream\r\n\r\n");
    let tail = format!("\r\n--{boundary}--\r\n");
    (format!("multipart/form-data; boundary={boundary}"), [Part::Bytes(head.into()), file, Part::Bytes(tail.into())])
}
