//! The service's shared state, and the background work that keeps it current.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};
use troupe_protocol::PublicKey;

use crate::AisConfig;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::store::{Store, Write, actors, keys};
use crate::view::{News, Signer, View};

/// How soon a server learns what another has written. When nothing was, that costs one tiny query.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL_SECS: u64 = 60;
/// Past these a database counts as away, even though its connection looks open.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(15);
const SWEEP_TIMEOUT: Duration = Duration::from_secs(300);
/// How late a scheduled rotation can be before the old key could no longer sign a whole lifetime.
const ROTATION_SLACK_SECS: u64 = 60;

pub(crate) struct Core {
    pub(crate) config: AisConfig,
    pub(crate) store: Store,
    pub(crate) root: PublicKey,
    pub(crate) view: RwLock<View>,
    pub(crate) revocations: watch::Sender<u64>,
    pub(crate) metrics: Metrics,
    /// The revision that the view shows. Held for the length of a refresh, so that they apply in order.
    seen: Mutex<i64>,
}

impl Core {
    pub(crate) async fn open(config: AisConfig) -> Result<Self> {
        config.validate()?;
        let store = Store::open(&config).await?;
        let core = Self {
            config,
            root: store.root.public(),
            store,
            view: RwLock::default(),
            revocations: watch::Sender::new(0),
            metrics: Metrics::default(),
            seen: Mutex::new(0),
        };
        core.refresh().await?;
        core.signer().await?;
        Ok(core)
    }

    pub(crate) fn now(&self) -> u64 {
        (self.config.clock)()
    }

    pub(crate) fn turn_secret(&self) -> &[u8] {
        self.config.turn_secret.as_deref().unwrap_or(self.store.turn_secret.as_bytes())
    }

    /// Commits, and lets the view show the write before anyone is told of it.
    pub(crate) async fn commit(&self, write: Write) -> Result<()> {
        write.commit().await?;
        // The write stands even if this fails, and the next refresh will show it.
        self.refresh().await.ok();
        Ok(())
    }

    pub(crate) async fn refresh(&self) -> Result<()> {
        let mut seen = self.seen.lock().await;
        let key_id = self.view.read().key_id();
        let Some(news) = News::fetch(&mut *self.store.read().await?, *seen, key_id).await? else { return Ok(()) };
        *seen = news.revision;
        if self.view.write().apply(news, &self.store.root) {
            self.revocations.send_modify(|count| *count += 1);
        }
        Ok(())
    }

    /// A key that can sign a credential of full length now. It rotates first if the schedule says so.
    pub(crate) async fn signer(&self) -> Result<Arc<Signer>> {
        let (now, present) = (self.now(), self.view.read().signer.clone());
        if let Some(signer) = &present
            && now < signer.created_at + self.config.signing_key_secs
            && now + self.config.credential_secs <= signer.certificate.not_after
        {
            return Ok(signer.clone());
        }
        let mut write = self.store.write().await?;
        // Another request, or another server, may have been quicker.
        if keys::newest_id(&mut write.db).await? == present.map_or(0, |signer| signer.certificate.key_id) {
            self.rotate_key(&mut write).await?;
        }
        write.commit().await?;
        self.refresh().await?;
        self.view.read().signer.clone().ok_or_else(|| Error::Database("it has no usable signing key".into()))
    }

    pub(crate) async fn rotate_key(&self, write: &mut Write) -> Result<u32> {
        let (now, config) = (self.now(), &self.config);
        let not_after = now + config.signing_key_secs + config.credential_secs + ROTATION_SLACK_SECS;
        keys::rotate(write, now, not_after).await
    }

    pub(crate) async fn keep_fresh(self: Arc<Self>) {
        let mut away = false;
        loop {
            let refresh = async {
                self.refresh().await?;
                self.signer().await
            };
            let outcome = within(REFRESH_TIMEOUT, refresh).await;
            match &outcome {
                Err(error) if !away => tracing::warn!("{error}; will keep trying"),
                Ok(_) if away => tracing::info!("the database is back"),
                _ => {}
            }
            away = outcome.is_err();
            self.metrics.members.set(self.view.read().member_count() as i64);
            self.metrics.signing_key_id.set(self.view.read().key_id().into());
            sleep(REFRESH_INTERVAL).await;
        }
    }

    pub(crate) async fn keep_tidy(self: Arc<Self>) {
        let mut swept_at = 0;
        loop {
            sleep(REFRESH_INTERVAL).await;
            let now = self.now();
            if now.abs_diff(swept_at) >= SWEEP_INTERVAL_SECS {
                swept_at = now;
                if let Err(error) = within(SWEEP_TIMEOUT, self.sweep(now)).await {
                    tracing::warn!("old records stay for now: {error}");
                }
            }
        }
    }

    async fn sweep(&self, now: u64) -> Result<()> {
        self.store.sweep(now).await?;
        let mut db = self.store.read().await?;
        let (kept, full_sponsors) = (keys::after(&mut db, 0).await?, actors::full_sponsors(&mut db).await?);
        let mut view = self.view.write();
        view.forget(now, &kept);
        view.full_sponsors = full_sponsors;
        Ok(())
    }
}

/// Gives up on database work that takes longer than `limit`.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(Error::Database(format!("no answer within {} s", limit.as_secs())));
    timeout(limit, work).await.unwrap_or_else(late)
}
