//! The state that the TURN server's tasks share, and its upkeep.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use parking_lot::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use troupe_ais::Ais;
use troupe_ais::limits::KeyedLimiter;

use super::addresses::Addresses;
use super::client::ClientId;
use super::login::Logins;
use super::metrics::Metrics;
use super::socket::Outbox;
use super::table::Table;
use super::tunnel::Tunnels;
use super::{TurnConfig, TurnError};

/// How soon an expired allocation frees its port, and a new address of the machine is closed to peers.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Where two locks are held, `table` is taken first.
pub(super) struct Server {
    pub(super) ais: Ais,
    pub(super) config: TurnConfig,
    pub(super) logins: Logins,
    pub(super) metrics: Metrics,
    pub(super) table: RwLock<Table>,
    pub(super) addresses: RwLock<Addresses>,
    /// The clients whose Allocate request is under way.
    pub(super) pending: Mutex<HashSet<ClientId>>,
    pub(super) unauthenticated: KeyedLimiter<IpNet>,
    pub(super) tunnels: Mutex<Tunnels>,
    pub(super) stopping: CancellationToken,
    pub(super) tasks: TaskTracker,
}

impl Server {
    pub(super) fn new(ais: Ais, config: TurnConfig) -> Result<Arc<Self>, TurnError> {
        let metrics = Metrics::new();
        Ok(Arc::new(Self {
            logins: Logins::new(ais.turn_secret(), Instant::now())?,
            table: RwLock::new(Table::new(metrics.allocations.clone())),
            addresses: RwLock::new(Addresses::new(&config, interfaces().map_err(TurnError::Interfaces)?)),
            pending: Mutex::default(),
            unauthenticated: KeyedLimiter::new(config.unauthenticated_rate),
            tunnels: Mutex::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            ais,
            config,
            metrics,
        }))
    }

    /// Runs `task` until it ends or the server stops.
    pub(super) fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(task));
    }

    pub(super) fn outbox(&self) -> Outbox {
        Outbox::new(self.metrics.dropped.unsent.clone())
    }

    /// Ends every allocation, and tells every task to stop.
    pub(super) fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.table.write().remove_where(|_| true);
    }

    /// Ends allocations as they expire or their actors are revoked.
    pub(super) async fn keep_up(self: Arc<Self>) {
        let mut revocations = self.ais.revocations();
        revocations.mark_changed();
        let mut ticks = tokio::time::interval(UPKEEP_INTERVAL);
        loop {
            tokio::select! {
                Ok(()) = revocations.changed() => {
                    self.table.write().remove_where(|allocation| self.ais.is_revoked(&allocation.login.actor));
                }
                _ = ticks.tick() => {
                    self.table.write().expire(Instant::now());
                    if let Ok(interfaces) = interfaces() {
                        *self.addresses.write() = Addresses::new(&self.config, interfaces);
                    }
                }
            }
        }
    }
}

fn interfaces() -> io::Result<Vec<IpAddr>> {
    Ok(if_addrs::get_if_addrs()?.iter().map(if_addrs::Interface::ip).collect())
}
