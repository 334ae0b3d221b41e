//! A job's stdout and stderr on disk, in the order they came, for any number of readers.
//!
//! A record is a byte for the stream, a big-endian `u16` length, and the bytes. Records fill segment files, each named by
//! its offset in the whole. The first segment and the last few are kept.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio::time::Instant;
use troupe_jobs::wire::{self, log::Piece};

use crate::blocking;

/// With its header, a record fits one data channel frame.
pub(crate) const RECORD_BYTES: usize = 60_000;
const READ_BYTES: u64 = 62_000;
const HEADER_BYTES: usize = 3;
const SEGMENT_BYTES: u64 = if cfg!(test) { 100 } else { 4 << 20 };
/// So a log takes 68 MiB at most.
const SEGMENTS: usize = 17;
/// A stream runs up to 4 MiB ahead of its reader, and all that may be lost with the link.
const IN_FLIGHT_BYTES: u64 = 2 * SEGMENT_BYTES;

#[derive(Clone)]
pub(crate) struct Log {
    folder: PathBuf,
    shape: watch::Sender<Shape>,
}

#[derive(Clone, Default)]
struct Shape {
    starts: VecDeque<u64>,
    end: u64,
    /// How far the reader that must miss nothing has got, and until when it is waited for.
    sent: u64,
    wait_until: Option<Instant>,
}

impl Shape {
    /// Until when the oldest segment that could go is still needed.
    fn needed_until(&self) -> Option<Instant> {
        let is_unread = self.starts.len() > SEGMENTS && self.starts[2] + IN_FLIGHT_BYTES > self.sent;
        self.wait_until.filter(|&until| is_unread && until > Instant::now())
    }
}

impl Log {
    pub(crate) fn empty(folder: PathBuf) -> Self {
        Self { folder, shape: watch::Sender::default() }
    }

    /// Blocks. A folder that is gone is an empty log.
    pub(crate) fn open(folder: PathBuf) -> Self {
        let files = fs::read_dir(&folder).into_iter().flatten().flatten();
        let mut starts: Vec<u64> = files.filter_map(|file| file.file_name().to_str()?.parse().ok()).collect();
        starts.sort_unstable();
        let end = starts
            .last()
            .map_or(0, |last| last + folder.join(last.to_string()).metadata().map_or(0, |file| file.len()));
        Self { folder, shape: watch::Sender::new(Shape { starts: starts.into(), end, ..Shape::default() }) }
    }

    pub(crate) fn end(&self) -> u64 {
        self.shape.borrow().end
    }

    pub(crate) async fn grows_past(&self, offset: u64) {
        let _ = self.shape.subscribe().wait_for(|shape| shape.end > offset).await;
    }

    pub(crate) fn wait_for_reader(&self, until: Option<Instant>) {
        self.shape.send_modify(|shape| shape.wait_until = until);
    }

    pub(crate) fn note_sent(&self, offset: u64) {
        self.shape.send_modify(|shape| shape.sent = offset);
    }

    /// Waits while writing more would delete what the reader has yet to see.
    pub(crate) async fn room(&self) {
        let mut changes = self.shape.subscribe();
        while let Some(until) = { changes.borrow_and_update().needed_until() } {
            let _ = tokio::time::timeout_at(until, changes.changed()).await;
        }
    }

    /// The next records from `from`, which must be before the end. Its `next` is always further on.
    pub(crate) async fn read(&self, from: u64) -> wire::Log {
        let (log, Shape { starts, end, .. }) = (self.clone(), self.shape.borrow().clone());
        let later = starts.partition_point(|&start| start <= from);
        let limit = starts.get(later).copied().unwrap_or(end);
        let start = starts.get(later.saturating_sub(1)).copied().unwrap_or_default();
        let records = blocking(move || log.records(start, from, READ_BYTES.min(limit - from))).await;
        match records.last() {
            Some((offset, last)) => {
                let next = offset + (HEADER_BYTES + last.bytes.len()) as u64;
                wire::Log { next, pieces: records.into_iter().map(|(_, piece)| piece).collect(), skipped: 0 }
            }
            None => wire::Log { pieces: Vec::new(), next: limit, skipped: limit - from },
        }
    }

    /// Where the last `lines` begin: a record, and how many of its bytes come before them. Blocks.
    pub(crate) fn last_lines(&self, mut lines: u32) -> (u64, usize) {
        let Shape { starts, end, .. } = self.shape.borrow().clone();
        let mut is_last_byte = true;
        for &start in starts.iter().rev().filter(|_| lines > 0).collect::<Vec<_>>() {
            for (offset, piece) in self.records(start, start, end - start).into_iter().rev() {
                for (index, &byte) in piece.bytes.iter().enumerate().rev() {
                    lines -= u32::from(byte == b'\n' && !is_last_byte);
                    is_last_byte = false;
                    if lines == 0 {
                        return (offset, index + 1);
                    }
                }
            }
        }
        (if lines == 0 { end } else { 0 }, 0)
    }

    /// The whole records within `length` bytes, each with its offset. None if the segment is gone.
    fn records(&self, start: u64, from: u64, length: u64) -> Vec<(u64, Piece)> {
        let mut bytes = Vec::new();
        let _ = File::open(self.folder.join(start.to_string())).and_then(|mut file| {
            file.seek(SeekFrom::Start(from.saturating_sub(start)))?;
            file.take(length).read_to_end(&mut bytes)
        });
        let (end, mut bytes, mut records) = (from + bytes.len() as u64, Bytes::from(bytes), Vec::new());
        loop {
            let offset = end - bytes.len() as u64;
            match (bytes.try_get_u8(), bytes.try_get_u16()) {
                (Ok(stream), Ok(length)) if bytes.len() >= length.into() => {
                    records.push((offset, Piece { stderr: stream == 1, bytes: bytes.split_to(length.into()) }));
                }
                _ => return records,
            }
        }
    }
}

pub(crate) struct LogWriter {
    log: Log,
    segment: Option<(u64, Arc<File>)>,
    hashers: [Sha256; 2],
}

impl LogWriter {
    pub(crate) fn new(log: Log) -> Self {
        Self { log, segment: None, hashers: Default::default() }
    }

    /// Not to be dropped before it is done.
    pub(crate) async fn append(&mut self, stderr: bool, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(RECORD_BYTES) {
            let (log, open) = (self.log.clone(), self.segment.take());
            let record = [&[u8::from(stderr)][..], &(piece.len() as u16).to_be_bytes(), piece].concat();
            self.segment = Some(blocking(move || log.append(open, &record)).await?);
            self.hashers[usize::from(stderr)].update(piece);
        }
        Ok(())
    }

    /// Of all that was written to stdout, and to stderr.
    pub(crate) fn digests(self) -> [[u8; 32]; 2] {
        self.hashers.map(|hasher| hasher.finalize().into())
    }
}

impl Log {
    fn append(&self, open: Option<(u64, Arc<File>)>, record: &[u8]) -> io::Result<(u64, Arc<File>)> {
        let end = self.end();
        let (start, file) = match open.filter(|(start, _)| end - start < SEGMENT_BYTES) {
            Some(open) => open,
            None => (end, File::create(self.folder.join(end.to_string()))?.into()),
        };
        (&*file).write_all(record)?;
        let mut dropped = Vec::new();
        self.shape.send_modify(|shape| {
            shape.starts.extend((start == end).then_some(start));
            shape.end += record.len() as u64;
            while shape.starts.len() > SEGMENTS && shape.needed_until().is_none() {
                dropped.extend(shape.starts.remove(1));
            }
        });
        dropped.into_iter().try_for_each(|start| fs::remove_file(self.folder.join(start.to_string())))?;
        Ok((start, file))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    async fn text(log: &Log, (mut from, skip): (u64, usize)) -> String {
        let mut text = String::new();
        while from < log.end() {
            let read = log.read(from).await;
            text.extend(read.pieces.iter().map(|piece| String::from_utf8_lossy(&piece.bytes)));
            text += if read.skipped > 0 { "~" } else { "" };
            from = read.next;
        }
        text[skip..].to_owned()
    }

    #[tokio::test]
    async fn the_last_lines_are_found_across_records_and_streams() {
        let folder = tempfile::tempdir().unwrap();
        let mut writer = LogWriter::new(Log::open(folder.path().into()));
        for (stderr, bytes) in [(false, "a\nb"), (true, &"b".repeat(200)), (false, "\nc\nd\n")] {
            writer.append(stderr, bytes.as_bytes()).await.unwrap();
        }
        let log = Log::open(folder.path().into());
        let long = format!("{}\nc\nd\n", "b".repeat(201));
        for (lines, expected) in [(0, ""), (1, "d\n"), (2, "c\nd\n"), (3, &long), (9, &format!("a\n{long}"))] {
            assert_eq!(text(&log, log.last_lines(lines)).await, expected);
        }
    }

    #[tokio::test]
    async fn a_long_log_loses_its_middle_but_nothing_that_its_reader_has_yet_to_see() {
        let folder = tempfile::tempdir().unwrap();
        let log = Log::open(folder.path().into());
        let mut writer = LogWriter::new(log.clone());
        log.wait_for_reader(Some(Instant::now() + Duration::from_secs(3600)));
        let mut written = 0;
        while log.room().now_or_never().is_some() {
            writer.append(false, format!("{written:099}\n").as_bytes()).await.unwrap();
            written += 1;
        }
        assert_eq!((written, text(&log, (0, 0)).await.len()), (SEGMENTS + 1, 100 * (SEGMENTS + 1)));

        log.note_sent(log.end());
        log.room().await;
        writer.append(false, b"last").await.unwrap();
        let kept = text(&log, (0, 0)).await;
        assert!(kept.starts_with(&format!("{:099}\n~", 0)) && kept.ends_with("\nlast"), "{kept}");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), SEGMENTS);
    }
}
