//! Sending a job's outputs.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::path::Path;
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use futures_util::{TryStreamExt, stream};
use http::Method;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http_body_util::StreamBody;
use hyper::body::Frame;
use rustix::fs::{Mode, OFlags};
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use troupe_jobs::remote::{Grant, Upload};
use troupe_jobs::wire::Entry;
use troupe_jobs::wire::entry::Kind;
use url::Url;

use super::bodies::{self, Part};
use super::connection::request;
use super::{Fetcher, Setback, TransferError};

/// Objects in flight at once. Each has its own connection, and small ones wait mostly on its handshake.
const PARALLEL_OBJECTS: usize = 8;
const PIECE_BYTES: u64 = 256 << 10;
/// Megabytes may wait in socket buffers and a store takes a while to commit, so uploads get this many stall times.
const PATIENCE: u32 = 4;

type Pieces = mpsc::Sender<Result<Frame<Bytes>, Infallible>>;

/// One request, which can be made again.
struct Parcel<'a> {
    method: Method,
    url: &'a Url,
    content_type: Option<&'a str>,
    folder: &'a Path,
    parts: &'a [Part<'a>],
}

impl Parcel<'_> {
    fn len(&self) -> u64 {
        self.parts.iter().map(Part::len).sum()
    }
}

impl Fetcher {
    /// Sends `entries`, which lie in `folder`, to where `grant` says. No symbolic link and no redirect is followed. An
    /// archive keeps links and empty folders; a prefix gets the files alone, each with three tries of its own.
    pub(crate) async fn upload(&self, grant: &str, folder: &Path, entries: &[Entry]) -> Result<(), TransferError> {
        troupe_jobs::files::check(entries).map_err(TransferError::failed)?;
        match &Grant::decode(grant).map_err(TransferError::failed)? {
            Grant::Upload(Upload::Archive { url, max_bytes }) => {
                let parts = &bodies::archive(entries, troupe_uplink::unix_now()).map_err(TransferError::failed)?;
                // A content type would break those presigned URLs that were signed without one.
                let parcel = Parcel { method: Method::PUT, url, content_type: None, folder, parts };
                match *max_bytes {
                    Some(limit) if parcel.len() > limit => Err(TransferError::TooLarge { limit }),
                    _ => self.deliver(&parcel).await,
                }
            }
            Grant::Upload(Upload::Objects { url, prefix, fields, max_bytes }) => {
                let files: Vec<_> = entries.iter().filter_map(sized_file).collect();
                if files.iter().any(|(_, size)| size > max_bytes) {
                    return Err(TransferError::TooLarge { limit: *max_bytes });
                }
                let post = |index: usize| {
                    let (path, size) = files[index];
                    let (content_type, parts) =
                        bodies::form(fields, &format!("{prefix}{path}"), Part::File { path, size });
                    async move {
                        let content_type = Some(content_type.as_str());
                        self.deliver(&Parcel { method: Method::POST, url, content_type, folder, parts: &parts }).await
                    }
                };
                stream::iter((0..files.len()).map(Ok)).try_for_each_concurrent(PARALLEL_OBJECTS, post).await
            }
            Grant::Download { .. } => Err(TransferError::failed("the grant is not for an upload")),
        }
    }

    async fn deliver(&self, parcel: &Parcel<'_>) -> Result<(), TransferError> {
        let mut tries = self.tries();
        while let Err(setback) = self.send(parcel).await {
            sleep(tries.after(setback)?).await;
        }
        Ok(())
    }

    async fn send(&self, parcel: &Parcel<'_>) -> Result<(), Setback> {
        let (pieces, mut queue) = mpsc::channel(1);
        let body = StreamBody::new(stream::poll_fn(move |context| queue.poll_recv(context)));
        let mut request = request(parcel.method.clone(), parcel.url).header(CONTENT_LENGTH, parcel.len());
        if let Some(content_type) = parcel.content_type {
            request = request.header(CONTENT_TYPE, content_type);
        }
        let mut connection = self.connect(parcel.url).await?;
        let mut answer = pin!(connection.sender.send_request(request.body(body).map_err(TransferError::failed)?));
        let mut feed = pin!(self.feed(parcel, pieces));
        // A refusal may come before the server has read anything.
        let (answer, fed) = tokio::select! {
            answer = &mut answer => (answer, None),
            fed = &mut feed => {
                let fed = fed?;
                (timeout(self.stall * PATIENCE, answer).await.map_err(|_| Setback::stalled())?, Some(fed))
            }
        };
        let answer = answer.map_err(Setback::broken)?;
        if !answer.status().is_success() {
            return Err(Setback::of_answer(&self.summary(answer).await));
        }
        match fed {
            Some(true) => Ok(()),
            _ => Err(Setback::passing("the server answered before it had taken everything")),
        }
    }

    /// Returns whether the connection took all of the body.
    async fn feed(&self, parcel: &Parcel<'_>, pieces: Pieces) -> Result<bool, Setback> {
        for part in parcel.parts {
            match *part {
                Part::Bytes(ref bytes) if self.offer(&pieces, bytes.clone()).await? => {}
                Part::Bytes(_) => return Ok(false),
                Part::File { path, size } => {
                    let unreadable = |cause| TransferError::failed(format_args!("cannot read {path:?}: {cause}"));
                    let mut file = open_inside(parcel.folder, path, size).await.map_err(unreadable)?;
                    for offset in (0..size).step_by(PIECE_BYTES as usize) {
                        let mut piece = BytesMut::zeroed((size - offset).min(PIECE_BYTES) as usize);
                        file.read_exact(&mut piece).await.map_err(unreadable)?;
                        if !self.offer(&pieces, piece.freeze()).await? {
                            return Ok(false);
                        }
                    }
                }
            }
        }
        Ok(true)
    }

    /// Returns whether the connection took `bytes`.
    async fn offer(&self, pieces: &Pieces, mut bytes: Bytes) -> Result<bool, Setback> {
        // Small slices, so that a low cap leaves no silence long enough for the server to hang up.
        while !bytes.is_empty() {
            let slice = bytes.split_to(bytes.len().min(32 << 10));
            self.throttle.pass(slice.len() as u64).await;
            let sent = timeout(self.stall * PATIENCE, pieces.send(Ok(Frame::data(slice)))).await;
            if sent.map_err(|_| Setback::stalled())?.is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn sized_file(entry: &Entry) -> Option<(&str, u64)> {
    if let Some(Kind::File(file)) = &entry.kind { Some((&entry.path, file.size)) } else { None }
}

/// Opens a plain file of `size` bytes below `folder`, through no link, not even `folder` itself.
async fn open_inside(folder: &Path, path: &str, size: u64) -> io::Result<tokio::fs::File> {
    let (folder, path) = (folder.to_owned(), path.to_owned());
    let open = move || {
        // Without NONBLOCK, opening a named pipe would wait for ever.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let top = rustix::fs::open(folder, flags, Mode::empty())?;
        let step = |parent, name| rustix::fs::openat(parent, name, flags, Mode::empty());
        let file = File::from(path.split('/').try_fold(top, step)?);
        match file.metadata()? {
            found if found.is_file() && found.len() == size => Ok(file.into()),
            _ => Err(io::Error::other("it changed after it was listed")),
        }
    };
    tokio::task::spawn_blocking(open).await?
}
