//! Fetching one input.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_RANGE, LOCATION, RANGE};
use http::{Method, Response, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, sleep, timeout};
use troupe_jobs::remote::Grant;
use url::Url;

use super::connection::{Connection, request};
use super::partial::Partial;
use super::{Fetcher, Setback, TransferError};

const MAX_REDIRECTS: usize = 5;
/// A server that sends less than this within the stall time has stalled, so a trickle cannot hold a slot.
const HEADWAY_BYTES: u64 = 16 << 10;

impl Fetcher {
    /// Fetches what `grant` names into `file`, and returns its size. `progress` is told how much the file holds.
    ///
    /// What `file` already holds is resumed, and counts towards the digest: never give one member another's file. It is
    /// kept after a failure or a drop, and removed if it is empty, too large or has the wrong digest.
    pub(crate) async fn download(
        &self,
        grant: &str,
        sha256: [u8; 32],
        file: &Path,
        max_bytes: u64,
        progress: impl Fn(u64) + Send + Sync,
    ) -> Result<u64, TransferError> {
        let Grant::Download { url } = Grant::decode(grant).map_err(TransferError::failed)? else {
            return Err(TransferError::failed("the grant is not for a download"));
        };
        let partial = Partial::open(file).await.map_err(TransferError::disk)?;
        let mut download = Download { fetcher: self, url, sha256, max_bytes, progress: &progress, partial };
        let outcome = download.run().await;
        let flushed = download.partial.flush().await.map_err(TransferError::disk);
        let size = download.partial.len();
        let is_useless = matches!(outcome, Err(TransferError::WrongDigest | TransferError::TooLarge { .. }));
        if is_useless || (outcome.is_err() && size == 0) {
            tokio::fs::remove_file(file).await.map_err(TransferError::disk)?;
        }
        outcome.and(flushed).map(|()| size)
    }
}

struct Download<'a> {
    fetcher: &'a Fetcher,
    url: Url,
    sha256: [u8; 32],
    max_bytes: u64,
    progress: &'a (dyn Fn(u64) + Send + Sync),
    partial: Partial,
}

impl Download<'_> {
    async fn run(&mut self) -> Result<(), TransferError> {
        if self.partial.len() > self.max_bytes {
            self.partial.clear().await.map_err(TransferError::disk)?;
        }
        (self.progress)(self.partial.len());
        let (mut tries, mut restarted) = (self.fetcher.tries(), false);
        // The digest has the last word: some servers end a whole body as if the connection broke.
        while !self.partial.has_digest(self.sha256) {
            match self.fetch_rest().await {
                Err(Setback::Passing { .. }) | Ok(_) if self.partial.has_digest(self.sha256) => {}
                // The older bytes may be the wrong ones, so the server gets one chance to send them all.
                Ok(1..) if !restarted => {
                    restarted = true;
                    self.partial.clear().await.map_err(TransferError::disk)?;
                }
                Ok(_) => return Err(TransferError::WrongDigest),
                Err(setback) => sleep(tries.after(setback)?).await,
            }
        }
        Ok(())
    }

    /// Reads to the end of what the server has, and returns how many older bytes were kept.
    async fn fetch_rest(&mut self) -> Result<u64, Setback> {
        let (answer, _connection) = self.follow_redirects().await?;
        let kept = self.partial.len();
        let size = match answer.status() {
            StatusCode::OK => {
                self.partial.clear().await.map_err(TransferError::disk)?;
                answer.body().size_hint().exact()
            }
            StatusCode::PARTIAL_CONTENT => match content_range(&answer) {
                Some((start, size)) if start == kept => size,
                _ => {
                    self.partial.clear().await.map_err(TransferError::disk)?;
                    return Err(Setback::passing("the server sent another range than was asked for"));
                }
            },
            StatusCode::RANGE_NOT_SATISFIABLE if kept > 0 => return Ok(kept),
            _ => return Err(Setback::of_answer(&self.fetcher.summary(answer).await)),
        };
        let (kept, size) = (self.partial.len(), size.unwrap_or(0));
        self.check_size(size)?;
        self.receive(answer.into_body()).await?;
        if self.partial.len() < size {
            return Err(Setback::passing("the server sent only a part"));
        }
        Ok(kept)
    }

    async fn follow_redirects(&self) -> Result<(Response<Incoming>, Connection<Empty<Bytes>>), Setback> {
        let mut url = self.url.clone();
        for hop in 0..=MAX_REDIRECTS {
            let mut connection = self.fetcher.connect(&url).await.map_err(|setback| match setback {
                Setback::Final(TransferError::Refused(why)) if hop > 0 => {
                    TransferError::Refused(format!("it redirects, and {why}")).into()
                }
                other => other,
            })?;
            let mut request = request(Method::GET, &url);
            if self.partial.len() > 0 {
                request = request.header(RANGE, format!("bytes={}-", self.partial.len()));
            }
            let answer = connection.sender.send_request(request.body(Empty::new()).map_err(TransferError::failed)?);
            let answer = timeout(self.fetcher.stall, answer).await.map_err(|_| Setback::stalled())?;
            let answer = answer.map_err(Setback::broken)?;
            let (301..=303 | 307 | 308, Some(location)) = (answer.status().as_u16(), answer.headers().get(LOCATION))
            else {
                return Ok((answer, connection));
            };
            let next = url.join(&String::from_utf8_lossy(location.as_bytes()));
            url = next.map_err(|why| TransferError::failed(format_args!("it redirects to no valid URL: {why}")))?;
        }
        Err(TransferError::failed(format_args!("it redirects more than {MAX_REDIRECTS} times")).into())
    }

    async fn receive(&mut self, mut body: Incoming) -> Result<(), Setback> {
        let (mut waited, mut milestone) = (Duration::ZERO, self.partial.len() + HEADWAY_BYTES);
        loop {
            let asked = Instant::now();
            let frame = timeout(self.fetcher.stall.saturating_sub(waited), body.frame()).await;
            let Some(frame) = frame.map_err(|_| Setback::stalled())? else { return Ok(()) };
            waited += asked.elapsed();
            let bytes = frame.map_err(Setback::broken)?.into_data().unwrap_or_default();
            self.check_size(self.partial.len() + bytes.len() as u64)?;
            self.fetcher.throttle.pass(bytes.len() as u64).await;
            self.partial.append(&bytes).await.map_err(TransferError::disk)?;
            (self.progress)(self.partial.len());
            if self.partial.len() >= milestone {
                (waited, milestone) = (Duration::ZERO, self.partial.len() + HEADWAY_BYTES);
            }
        }
    }

    fn check_size(&self, size: u64) -> Result<(), TransferError> {
        if size > self.max_bytes { Err(TransferError::TooLarge { limit: self.max_bytes }) } else { Ok(()) }
    }
}

/// Where a partial answer starts, and the size of the whole if the server knows it.
fn content_range(answer: &Response<Incoming>) -> Option<(u64, Option<u64>)> {
    let (range, size) = answer.headers().get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, size.parse().ok()))
}
