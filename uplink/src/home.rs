//! The home folder, and the secret files in it.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use troupe_protocol::{SecretKey, decode_text};

use crate::Error;

/// Of every file written here.
const FORMAT_VERSION: u32 = 1;
/// Far more than a key, a membership or a certificate chain takes.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// `$TROUPE_HOME`, or else `troupe` in the platform's data folder.
pub fn default_home() -> Result<PathBuf, Error> {
    if let Some(home) = std::env::var_os("TROUPE_HOME").filter(|home| !home.is_empty()) {
        return Ok(home.into());
    }
    let folders = directories::BaseDirs::new();
    let folders = folders.ok_or_else(|| Error::Malformed("this user has no home folder; set TROUPE_HOME".into()))?;
    Ok(folders.data_local_dir().join("troupe"))
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    #[serde(with = "hex")]
    secret_key: [u8; 32],
}

/// The key in the file at `path`, which is made if it is missing. Processes that race all get the same key.
pub fn load_or_create_key(path: &Path) -> Result<SecretKey, Error> {
    let load = || read_json::<KeyFile>(path).map(|file| file.map(|file| SecretKey::from_seed(file.secret_key)));
    if let Some(key) = load()? {
        return Ok(key);
    }
    let key = SecretKey::generate();
    let place = |draft: &Path| match fs::hard_link(draft, path) {
        // Not every file system has links.
        Err(error) if error.kind() != ErrorKind::AlreadyExists && !path.exists() => fs::rename(draft, path),
        _ => Ok(()),
    };
    write_json_with(path, &KeyFile { secret_key: key.expose_seed() }, place)?;
    load()?.ok_or_else(|| Error::storage(path, "it is a link that leads nowhere; remove it"))
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// `None` if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    #[derive(Deserialize)]
    struct Anything {}

    let text = match read_text(path) {
        Ok(text) => text,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(Error::storage(path, error)),
    };
    // The parser's own message could quote the secret.
    let damaged = |error: serde_json::Error| {
        let line = error.line();
        Error::storage(path, format_args!("it is damaged near line {line}; restore it, or move it away to start anew"))
    };
    let Versioned::<Anything> { version, .. } = serde_json::from_str(&text).map_err(damaged)?;
    if version > FORMAT_VERSION {
        return Err(Error::storage(path, format_args!("a newer Troupe wrote it (format {version}); update Troupe")));
    }
    serde_json::from_str(&text).map(Some).map_err(damaged)
}

/// Replaces the file in one step, which survives a power cut.
pub(crate) fn write_json(path: &Path, content: &impl Serialize) -> Result<(), Error> {
    write_json_with(path, content, |draft| fs::rename(draft, path))
}

fn write_json_with(
    path: &Path,
    content: &impl Serialize,
    place: impl FnOnce(&Path) -> io::Result<()>,
) -> Result<(), Error> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = folder.join(format!(".draft-{:016x}", rand::random::<u64>()));
    let write = || {
        create_private_dir(folder)?;
        let mut file = private_file().create_new(true).open(&draft)?;
        writeln!(file, "{}", serde_json::to_string_pretty(&Versioned { version: FORMAT_VERSION, content })?)?;
        file.sync_all()?;
        place(&draft)?;
        if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
    };
    let written = write();
    // It is already gone if it was renamed.
    fs::remove_file(&draft).ok();
    written.map_err(|error| Error::storage(path, error))
}

/// Options for writing a file that, if it is created, only its owner can read.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Creates the folder and its parents, for their owner only. A folder that exists is left as it is.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Reads a small text file as editors save them: UTF-8, or UTF-8 or UTF-16 behind a byte order mark.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::new(ErrorKind::FileTooLarge, "it is over 1 MiB; is it the right file?"));
    }
    Ok(decode_text(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn racing_creators_agree_on_one_private_key() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/worker.key");
        let keys = std::thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(|| load_or_create_key(&path).unwrap().public())).map(|t| t.join().unwrap())
        });
        assert_eq!(keys, [keys[0]; 8]);
        assert_eq!(fs::read_dir(folder.path().join("new")).unwrap().count(), 1);
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o777, 0o600);
    }

    #[test]
    fn a_key_file_survives_any_editor() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let text = format!("\u{feff}{{\r\n\"version\": 1,\r\n\"secret_key\": \"{}\"}}\r\n", "AB".repeat(32));
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for saved in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            fs::write(&path, saved).unwrap();
            assert_eq!(load_or_create_key(&path).unwrap().expose_seed(), [0xab; 32]);
        }
    }

    #[test]
    fn a_damaged_or_newer_file_is_named_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        for (text, cause) in [("", "damaged"), (r#"{"version":"abab"}"#, "damaged"), (r#"{"version":2}"#, "newer")] {
            fs::write(&path, text).unwrap();
            let error = load_or_create_key(&path).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("abab"), "{error}");
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
        }
    }
}
