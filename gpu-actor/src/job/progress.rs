//! What a program says of its progress: the last line of the file that `$TROUPE_PROGRESS` names.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use troupe_jobs::wire::Progress;

/// Within the working folder.
pub(super) const FILE_NAME: &str = ".troupe-progress";
const TAIL_BYTES: u64 = 512;

/// The job can put anything there, such as a link to the worker's key, or a pipe that nobody writes to. Blocks.
pub(super) fn read(workdir: &Path) -> Option<Progress> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(workdir.join(FILE_NAME), flags, Mode::empty()).ok()?);
    let length = file.metadata().ok().filter(|about| about.is_file())?.len();
    let mut tail = vec![0; length.min(TAIL_BYTES) as usize];
    file.read_exact_at(&mut tail, length.saturating_sub(TAIL_BYTES)).ok()?;
    String::from_utf8_lossy(&tail).split(['\n', '\r']).map(str::trim).rfind(|line| !line.is_empty()).map(parse)
}

/// `0.4`, `40%` or `2/5`, and then any words; or words alone.
fn parse(line: &str) -> Progress {
    let (first, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let (done, of) =
        first.strip_suffix('%').map(|done| (done, "100")).or(first.split_once('/')).unwrap_or((first, "1"));
    let fraction = done.parse::<f64>().ok().zip(of.parse::<f64>().ok()).map(|(done, of)| done / of);
    let fraction = fraction.filter(|fraction| (0.0..=1.0).contains(fraction));
    Progress { fraction, message: if fraction.is_some() { rest.trim() } else { line }.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_line_counts_however_the_share_is_written() {
        let workdir = tempfile::tempdir().unwrap();
        for (text, fraction, message) in [
            ("0.1 old\n0.4 loss 2.5\n", Some(0.4), "loss 2.5"),
            ("40%\r\n\r\n", Some(0.4), ""),
            ("2/5\tepoch", Some(0.4), "epoch"),
            ("7 samples", None, "7 samples"),
            ("0/0", None, "0/0"),
        ] {
            std::fs::write(workdir.path().join(FILE_NAME), text).unwrap();
            assert_eq!(read(workdir.path()), Some(Progress { fraction, message: message.into() }));
        }
    }

    #[test]
    fn a_link_or_a_pipe_is_not_read() {
        let workdir = tempfile::tempdir().unwrap();
        let (path, secret) = (workdir.path().join(FILE_NAME), workdir.path().join("secret"));
        std::fs::write(&secret, "key").unwrap();
        std::os::unix::fs::symlink(secret, &path).unwrap();
        assert_eq!(read(workdir.path()), None);
        std::fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, Mode::RWXU).unwrap();
        assert_eq!(read(workdir.path()), None);
    }
}
