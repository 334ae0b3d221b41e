//! Listing folders on disk, shallowest entries first, so that a limit costs the deepest.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use prost::Message;

use super::entries::{MAX_ENTRIES, MAX_TOTAL_BYTES, TOO_MANY, check_one};
use super::landing::is_staging;
use super::{FileError, Tree, total_bytes};
use crate::spec::{MAX_SPEC_BYTES, OUTPUT_FOLDER};
use crate::wire::entry::Kind;
use crate::wire::{Entry, entry};

const NOT_TEXT: &str = "its name is not UTF-8; rename it";

#[derive(Default)]
struct Walk {
    tree: Tree,
    /// Each with the prefix of its entries' paths.
    unlisted: VecDeque<(String, PathBuf)>,
    left_out: Vec<PathBuf>,
    list_bytes: usize,
    /// For the files yet to be listed.
    room: u64,
}

pub(super) fn inputs(paths: &[PathBuf], private: &[PathBuf], output: &Path) -> Result<Tree, FileError> {
    let private: Vec<_> = private.iter().flat_map(fs::canonicalize).collect();
    let mut walk = Walk { left_out: private.clone(), room: MAX_TOTAL_BYTES, ..Walk::default() };
    walk.left_out.extend(fs::canonicalize(output));
    for path in paths {
        let text = path.to_string_lossy();
        // A link that is named outright is followed. One to a pipe, such as /dev/stdin, leads to no path.
        let source = fs::canonicalize(path).map_err(|cause| match path.exists() {
            true => FileError::refused(&text, "it is a pipe; save it to a file first"),
            false => FileError::at(path)(cause),
        })?;
        if text.trim_end_matches('/').rsplit('/').next() == Some(".") {
            walk.left_out.push(source.join(OUTPUT_FOLDER));
            walk.unlisted.push_back((String::new(), source));
        } else if private.contains(&source) {
            return Err(FileError::refused(&text, "it holds this machine's keys, which no worker may see"));
        } else {
            let name = path.file_name().or(source.file_name()).unwrap_or_default().to_str();
            walk.add(name.ok_or_else(|| FileError::refused(&text, NOT_TEXT))?.to_owned(), source.clone())?;
        }
    }
    walk.list_all()?;
    walk.tree.refused.drain(..).next().map_or(Ok(()), Err)?;
    Ok(walk.tree)
}

pub(super) fn outputs(folder: PathBuf, max_bytes: u64) -> Tree {
    let mut walk = Walk { room: max_bytes.min(MAX_TOTAL_BYTES), ..Walk::default() };
    match fs::symlink_metadata(&folder) {
        Ok(metadata) if metadata.is_dir() => walk.unlisted.push_back((String::new(), folder)),
        Ok(_) => walk.refuse(OUTPUT_FOLDER, "a file or a link that leaves its folder took its place"),
        Err(_) => {}
    }
    if let Err(limit) = walk.list_all() {
        walk.tree.refused.insert(0, limit);
    }
    walk.tree
}

impl Walk {
    fn refuse(&mut self, path: &str, why: impl ToString) {
        self.tree.refused.push(FileError::refused(path, why.to_string()));
    }

    fn list_all(&mut self) -> Result<(), FileError> {
        while let Some((prefix, folder)) = self.unlisted.pop_front() {
            let names = fs::read_dir(&folder).and_then(|listing| {
                listing.take(MAX_ENTRIES + 1).map(|item| Ok(item?.file_name())).collect::<io::Result<Vec<_>>>()
            });
            let mut names = names.unwrap_or_else(|cause| {
                self.refuse(if prefix.is_empty() { "." } else { &prefix }, cause);
                Vec::new()
            });
            names.sort();
            for name in names {
                let (path, source) = (format!("{prefix}{}", name.to_string_lossy()), folder.join(&name));
                if name.to_str().is_none() {
                    self.refuse(&path, NOT_TEXT);
                } else if !self.left_out.contains(&source) && !is_staging(&name) {
                    self.add(path, source)?;
                }
            }
        }
        Ok(())
    }

    /// An error means that nothing more fits.
    fn add(&mut self, path: String, source: PathBuf) -> Result<(), FileError> {
        if self.tree.entries.len() + self.tree.refused.len() >= MAX_ENTRIES || self.list_bytes > MAX_SPEC_BYTES {
            return Err(TOO_MANY);
        }
        let entry = kind_of(&source).map_err(|cause| FileError::refused(&path, cause.to_string()));
        let entry = entry.map(|kind| Entry { path, kind: Some(kind) }).and_then(|entry| {
            check_one(&entry)?;
            let too_large =
                || FileError::refused(&entry.path, "with it the files are over 1 TiB, or the job's disk limit");
            self.room = self.room.checked_sub(total_bytes(std::slice::from_ref(&entry))).ok_or_else(too_large)?;
            Ok(entry)
        });
        match entry {
            Ok(entry) => {
                if matches!(entry.kind, Some(Kind::Folder(_))) {
                    self.unlisted.push_back((format!("{}/", entry.path), source.clone()));
                }
                self.list_bytes += entry.encoded_len();
                self.tree.entries.push(entry);
                self.tree.sources.push(source);
            }
            Err(refusal) => self.tree.refused.push(refusal),
        }
        Ok(())
    }
}

fn kind_of(source: &Path) -> io::Result<Kind> {
    let metadata = fs::symlink_metadata(source)?;
    if metadata.is_dir() {
        Ok(Kind::Folder(entry::Folder {}))
    } else if metadata.is_symlink() {
        let target = fs::read_link(source)?.into_os_string().into_string();
        target.map(Kind::Link).map_err(|_| io::Error::other("it is a link whose target is not UTF-8"))
    } else if metadata.is_file() {
        // Now, so that a file that cannot be read is refused before anything is sent.
        File::open(source)?;
        let executable = std::os::unix::fs::MetadataExt::mode(&metadata) & 0o100 != 0;
        Ok(Kind::File(entry::File {
            size: metadata.len(),
            sha256: Bytes::from_static(&[0; 32]),
            executable,
            url: String::new(),
        }))
    } else {
        Err(io::Error::other("it is a pipe, socket or device; only files, folders and links can be sent"))
    }
}
