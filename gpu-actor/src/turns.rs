//! A lock for each name.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Mutex as Lock, OwnedMutexGuard};

/// Each lock, with how many hold it or wait for it.
type Table = Arc<Mutex<HashMap<String, (Arc<Lock<()>>, usize)>>>;

#[derive(Default)]
pub(crate) struct Turns(Table);

pub(crate) struct Turn {
    table: Table,
    name: String,
    held: Option<OwnedMutexGuard<()>>,
}

impl Turns {
    pub(crate) async fn take(&self, name: &str) -> Turn {
        let lock = {
            let mut table = self.0.lock();
            let (lock, users) = table.entry(name.to_owned()).or_default();
            *users += 1;
            lock.clone()
        };
        let mut turn = Turn { table: self.0.clone(), name: name.to_owned(), held: None };
        turn.held = Some(lock.lock_owned().await);
        turn
    }

    pub(crate) fn is_taken(&self, name: &str) -> bool {
        self.0.lock().contains_key(name)
    }
}

impl Turn {
    /// Whether somebody waits for it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.table.lock().get(&self.name).is_some_and(|(_, users)| *users > 1)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        let is_last = table.get_mut(&self.name).is_some_and(|(_, users)| {
            *users -= 1;
            *users == 0
        });
        if is_last {
            table.remove(&self.name);
        }
    }
}
