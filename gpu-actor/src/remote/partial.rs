//! A file that is being downloaded, and the hash of all that it holds.

use std::fs::TryLockError;
use std::io;
use std::path::Path;
use std::time::Duration;

use sha2::{Digest, Sha256};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, BufWriter};

/// How much is read or written between two visits to the blocking pool, and so the most that a cancellation loses.
const BLOCK_BYTES: usize = 256 << 10;
const LOCK_POLL: Duration = Duration::from_millis(50);

pub(super) struct Partial {
    file: BufWriter<File>,
    hasher: Sha256,
    len: u64,
}

impl Partial {
    /// Opens or makes the file, and hashes what is there.
    pub(super) async fn open(path: &Path) -> io::Result<Self> {
        let mut file = open_alone(path).await?;
        let (mut hasher, mut len, mut block) = (Sha256::new(), 0, vec![0; BLOCK_BYTES]);
        while let read @ 1.. = file.read(&mut block).await? {
            hasher.update(&block[..read]);
            len += read as u64;
        }
        Ok(Self { file: BufWriter::with_capacity(BLOCK_BYTES, file), hasher, len })
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn has_digest(&self, sha256: [u8; 32]) -> bool {
        self.hasher.clone().finalize() == sha256
    }

    pub(super) async fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes).await?;
        self.hasher.update(bytes);
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub(super) async fn clear(&mut self) -> io::Result<()> {
        self.file.rewind().await?;
        (self.hasher, self.len) = (Sha256::new(), 0);
        self.file.get_ref().set_len(0).await
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        self.file.flush().await
    }
}

/// A dropped download may still have a write under way, which would make the hash a lie. Its lock outlasts that write.
async fn open_alone(path: &Path) -> io::Result<File> {
    loop {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path).await?;
        let file = file.into_std().await;
        match file.try_lock() {
            Ok(()) => return Ok(file.into()),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_POLL).await,
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}
