//! Remembers which jobs have started, so that none starts twice, even across a crash.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use troupe_protocol::PublicKey;

/// One empty file for each job, for this long.
pub(crate) const REMEMBERED_DAYS: u64 = 30;

pub(crate) struct Journal {
    /// Its name holds the version of its format.
    folder: PathBuf,
    claimed: Mutex<HashSet<String>>,
}

/// The sole right to start one job. It is given back if the job never starts.
pub(crate) struct Claim {
    journal: Arc<Journal>,
    /// A digest, since ids that differ only in letter case may be one name on this disk.
    name: String,
}

impl Journal {
    pub(crate) fn open(state: &std::path::Path) -> io::Result<Arc<Self>> {
        let folder = state.join("started-v1");
        fs::create_dir_all(&folder)?;
        Ok(Arc::new(Self { folder, claimed: Mutex::default() }))
    }

    /// `None` if the job has started here before, or is being submitted right now.
    pub(crate) fn claim(self: &Arc<Self>, owner: &PublicKey, id: &str) -> io::Result<Option<Claim>> {
        let name = hex::encode(Sha256::new().chain_update(owner.as_bytes()).chain_update(id).finalize());
        let mut claimed = self.claimed.lock();
        let is_new = !self.folder.join(&name).try_exists()? && claimed.insert(name.clone());
        Ok(is_new.then(|| Claim { journal: self.clone(), name }))
    }

    pub(crate) fn forget_old(&self, now: SystemTime) -> io::Result<()> {
        let remembered = Duration::from_secs(REMEMBERED_DAYS * 24 * 3600);
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if now.duration_since(entry.metadata()?.modified()?).is_ok_and(|age| age > remembered) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

impl Claim {
    /// Blocks until the start is on disk.
    pub(crate) fn record_start(self) -> io::Result<()> {
        File::create_new(self.journal.folder.join(&self.name))?;
        File::open(&self.journal.folder)?.sync_all()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.journal.claimed.lock().remove(&self.name);
    }
}

#[cfg(test)]
mod tests {
    use troupe_protocol::SecretKey;

    use super::*;

    #[test]
    fn an_id_is_its_owners_until_it_is_old() {
        let state = tempfile::tempdir().unwrap();
        let [owner, other] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]).public());
        let journal = Journal::open(state.path()).unwrap();

        let abandoned = journal.claim(&owner, "a").unwrap().unwrap();
        assert!(journal.claim(&owner, "a").unwrap().is_none());
        drop(abandoned);
        journal.claim(&owner, "a").unwrap().unwrap().record_start().unwrap();

        let reopened = Journal::open(state.path()).unwrap();
        reopened.forget_old(SystemTime::now()).unwrap();
        assert!(reopened.claim(&owner, "a").unwrap().is_none());
        assert!(reopened.claim(&other, "a").unwrap().is_some());
        reopened.forget_old(SystemTime::now() + Duration::from_secs(31 * 24 * 3600)).unwrap();
        assert!(reopened.claim(&owner, "a").unwrap().is_some());
    }
}
