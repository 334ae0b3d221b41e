//! Listing files on disk, hashing them, and reading them out.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::entries::{MAX_ENTRIES, TOO_MANY, check, check_one};
use super::{BLOCK_BYTES, FileError, blocking};
use crate::spec::OUTPUT_FOLDER;
use crate::wire::entry::Kind;
use crate::wire::{Entry, entry};

/// With its envelope, a piece of this size fills one data channel frame, and so needs no reassembly.
const PIECE_BYTES: usize = 65_000;

/// Files on this machine, listed for sending.
#[derive(Debug, Default)]
pub struct Tree {
    entries: Vec<Entry>,
    /// Where each entry is on disk.
    sources: Vec<PathBuf>,
    refused: Vec<FileError>,
}

impl Tree {
    /// Lists each path under its own last name. A path that ends in `.` stands for what its folder holds.
    pub(crate) async fn of_inputs(paths: Vec<PathBuf>) -> Result<Self, FileError> {
        blocking(move || {
            let mut tree = Self::default();
            for path in paths {
                // A link that is named outright is followed.
                let source = fs::canonicalize(&path).map_err(FileError::at(&path))?;
                let text = path.to_string_lossy();
                if text.trim_end_matches('/').rsplit('/').next() == Some(".") {
                    tree.add_contents("", &source, |name| name != OUTPUT_FOLDER)?;
                } else {
                    let name = path.file_name().or(source.file_name()).unwrap_or_default();
                    let not_text = || FileError::refused(&text, "its name is not UTF-8; rename it");
                    tree.add(name.to_str().ok_or_else(not_text)?.to_owned(), source.clone())?;
                }
            }
            tree.refused.drain(..).next().map_or(Ok(()), Err)?;
            Ok(tree)
        })
        .await
    }

    /// Lists what a job left in `folder`, following no link. What cannot be sent is left out; see [`Tree::refused`].
    pub async fn of_outputs(folder: PathBuf) -> Result<Self, FileError> {
        blocking(move || {
            let mut tree = Self::default();
            let listed = match fs::symlink_metadata(&folder) {
                Ok(metadata) if metadata.is_dir() => tree.add_contents("", &folder, |_| true),
                Ok(_) => {
                    Err(FileError::refused(OUTPUT_FOLDER, "a file or a link that leaves its folder took its place"))
                }
                Err(_) => Ok(()),
            };
            Ok(match listed.and_then(|()| check(&tree.entries)) {
                Ok(()) => tree,
                Err(error) => Self { refused: vec![error], ..Self::default() },
            })
        })
        .await
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn refused(&self) -> &[FileError] {
        &self.refused
    }

    fn add_contents(&mut self, prefix: &str, folder: &Path, wanted: fn(&str) -> bool) -> Result<(), FileError> {
        let names = fs::read_dir(folder).and_then(|listing| {
            listing.take(MAX_ENTRIES + 1).map(|item| Ok(item?.file_name())).collect::<io::Result<Vec<_>>>()
        });
        let mut names = names.unwrap_or_else(|cause| {
            self.refused.push(FileError::refused(if prefix.is_empty() { "." } else { prefix }, cause.to_string()));
            Vec::new()
        });
        names.sort();
        for name in names {
            let path = format!("{prefix}{}", name.to_string_lossy());
            match name.to_str() {
                Some(text) if wanted(text) => self.add(path, folder.join(name))?,
                Some(_) => {}
                None => self.refused.push(FileError::refused(&path, "its name is not UTF-8; rename it")),
            }
        }
        Ok(())
    }

    fn add(&mut self, path: String, source: PathBuf) -> Result<(), FileError> {
        if self.entries.len() + self.refused.len() >= MAX_ENTRIES {
            return Err(TOO_MANY);
        }
        let entry = match kind_of(&source) {
            Ok(kind) => Entry { path, kind: Some(kind) },
            Err(cause) => {
                self.refused.push(FileError::refused(&path, cause.to_string()));
                return Ok(());
            }
        };
        if let Err(refusal) = check_one(&entry) {
            self.refused.push(refusal);
            return Ok(());
        }
        let prefix = matches!(entry.kind, Some(Kind::Folder(_))).then(|| format!("{}/", entry.path));
        self.entries.push(entry);
        self.sources.push(source.clone());
        prefix.map_or(Ok(()), |prefix| self.add_contents(&prefix, &source, |_| true))
    }

    /// Fills in each file's SHA-256. `progress` is told how many bytes are done. Dropping this stops the work.
    pub async fn hashed(mut self, progress: impl Fn(u64) + Send + 'static) -> Result<Self, FileError> {
        let dropped = CancellationToken::new();
        let _on_drop = dropped.clone().drop_guard();
        blocking(move || {
            let (mut block, mut done) = (vec![0; BLOCK_BYTES], 0);
            for (entry, source) in self.entries.iter_mut().zip(&self.sources) {
                let Some(Kind::File(file)) = &mut entry.kind else { continue };
                let mut reader = File::open(source).map_err(FileError::at(source))?.take(file.size);
                let mut hasher = Sha256::new();
                while reader.limit() > 0 {
                    let read = reader.read(&mut block).map_err(FileError::at(source))?;
                    if read == 0 || dropped.is_cancelled() {
                        return Err(FileError::Changed(entry.path.clone()));
                    }
                    hasher.update(&block[..read]);
                    done += read as u64;
                    progress(done);
                }
                file.sha256 = Bytes::copy_from_slice(&hasher.finalize());
            }
            Ok(self)
        })
        .await
    }

    /// The bytes of all the files, in the order of the list.
    pub fn contents(&self) -> Contents {
        let files = self.entries.iter().zip(&self.sources).filter_map(|(entry, source)| match &entry.kind {
            Some(Kind::File(file)) => Some((source.clone(), file.size)),
            _ => None,
        });
        Contents { reader: Some(Reader { files: files.collect(), open: None }), block: Bytes::new() }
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
        Ok(Kind::File(entry::File { size: metadata.len(), sha256: Bytes::from_static(&[0; 32]), executable }))
    } else {
        Err(io::Error::other("it is a pipe, socket or device; only files, folders and links can be sent"))
    }
}

/// The bytes of a [`Tree`]'s files, in pieces.
pub struct Contents {
    reader: Option<Reader>,
    block: Bytes,
}

struct Reader {
    files: VecDeque<(PathBuf, u64)>,
    open: Option<File>,
}

impl Reader {
    fn read_block(&mut self) -> Result<Bytes, FileError> {
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        while let Some((source, left)) = self.files.front_mut().filter(|_| block.len() < BLOCK_BYTES) {
            let file = self.open.take().map_or_else(|| File::open(&source), Ok).map_err(FileError::at(source))?;
            let wanted = (*left).min((BLOCK_BYTES - block.len()) as u64);
            if (&file).take(wanted).read_to_end(&mut block).map_err(FileError::at(source))? as u64 != wanted {
                return Err(FileError::Changed(source.to_string_lossy().into_owned()));
            }
            *left -= wanted;
            if *left == 0 {
                self.files.pop_front();
            } else {
                self.open = Some(file);
            }
        }
        Ok(block.into())
    }
}

impl Contents {
    pub async fn next(&mut self) -> Result<Option<Bytes>, FileError> {
        if self.block.is_empty()
            && let Some(mut reader) = self.reader.take().filter(|reader| !reader.files.is_empty())
        {
            (self.block, self.reader) = blocking(move || Ok((reader.read_block()?, Some(reader)))).await?;
        }
        Ok((!self.block.is_empty()).then(|| self.block.split_to(self.block.len().min(PIECE_BYTES))))
    }
}
