//! Files on disk that are to be sent: hashing them, and reading them out.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::{BLOCK_BYTES, FileError, blocking, walk};
use crate::wire::Entry;
use crate::wire::entry::Kind;

/// With its envelope, a piece of this size fills one data channel frame, and so needs no reassembly.
const PIECE_BYTES: usize = 65_000;

/// Files on this machine, listed for sending.
#[derive(Debug, Default)]
pub struct Tree {
    pub(super) entries: Vec<Entry>,
    /// Where each entry is on disk.
    pub(super) sources: Vec<PathBuf>,
    pub(super) refused: Vec<FileError>,
}

impl Tree {
    /// Lists each path under its own last name. A path that ends in `.` stands for what its folder holds. What is
    /// `private` is left out of any folder.
    pub(crate) async fn of_inputs(paths: Vec<PathBuf>, private: Vec<PathBuf>) -> Result<Self, FileError> {
        blocking(move || walk::inputs(&paths, &private)).await
    }

    /// Lists what a job left in `folder`, following no link. What cannot be sent is left out; see [`Tree::refused`].
    pub async fn of_outputs(folder: PathBuf) -> Result<Self, FileError> {
        blocking(move || Ok(walk::outputs(folder))).await
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn refused(&self) -> &[FileError] {
        &self.refused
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
