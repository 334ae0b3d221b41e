//! Opening, verifying and unpacking a package.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use troupe_protocol::wire::actr::ServiceSpec;
use troupe_protocol::{PublicKey, decode_text, fingerprint};

use crate::archive::Archive;
use crate::limits::{MAX_MANIFEST_BYTES, MAX_PROTO_BYTES};
use crate::names::{MANIFEST, SIGNATURE};
use crate::{Error, ListedFile, Manifest, keys, text};

/// A well-formed package, which anybody may have made.
#[derive(Debug)]
pub struct Package {
    path: PathBuf,
    archive: Mutex<Archive>,
    manifest: Manifest,
    manifest_bytes: Vec<u8>,
    signature: Vec<u8>,
}

/// A package whose signature and files have all been checked.
#[derive(Debug)]
pub struct Verified {
    package: Package,
    protos: Vec<(String, String)>,
}

impl Package {
    /// Reads the manifest, and checks that the archive holds what it lists and nothing else, within the
    /// [limits](crate::limits). The file stays open, so it does not matter if another takes its name.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let mut archive = Archive::open(path)?;
        let manifest_bytes = archive.read(MANIFEST, MAX_MANIFEST_BYTES as u64)?;
        let signature = archive.read(SIGNATURE, 64)?;
        let manifest = Manifest::parse(&manifest_bytes).map_err(|error| Error::unsound(path, error))?;

        let listed: HashSet<_> = manifest.files().map(|file| file.path.as_str()).chain([MANIFEST, SIGNATURE]).collect();
        if let Some(name) = archive.sizes.keys().find(|name| !listed.contains(name.as_str())) {
            return Err(Error::unsound(path, format_args!("it holds {name:?}, which its manifest does not list")));
        }
        if let Some(file) = manifest.files().find(|file| !archive.sizes.contains_key(&file.path)) {
            return Err(Error::unsound(path, format_args!("{:?} is listed in its manifest, but missing", file.path)));
        }
        if manifest.fields.proto_files.iter().map(|proto| archive.sizes[&proto.file.path]).sum::<u64>()
            > MAX_PROTO_BYTES
        {
            return Err(Error::unsound(
                path,
                format_args!("its .proto files are over the limit of {MAX_PROTO_BYTES} bytes"),
            ));
        }
        Ok(Self { path: path.to_owned(), archive: Mutex::new(archive), manifest, manifest_bytes, signature })
    }

    /// What the package claims. Nothing in it is proved yet.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The size, once unpacked, of the file at `path` in the package.
    pub fn size_of(&self, path: &str) -> Option<u64> {
        self.archive.lock().unwrap_or_else(PoisonError::into_inner).sizes.get(path).copied()
    }

    /// Checks that `key` signed the manifest, and every file against it. Nothing is written.
    pub fn verify(self, key: &PublicKey) -> Result<Verified, Error> {
        if key.verify_unlabelled(&self.manifest_bytes, &self.signature).is_err() {
            let given = keys::id(key);
            return Err(match self.manifest.signing_key_id() {
                Some(id) if id != given => Error::WrongKey { path: self.path, signed_by: id.to_owned(), given },
                _ => Error::unsound(&self.path, format_args!("its manifest does not match its signature by {given}")),
            });
        }
        for file in self.manifest.files() {
            self.copy(file, &mut io::sink(), &self.path)?;
        }
        let mut protos = Vec::new();
        for proto in &self.manifest.fields.proto_files {
            let mut bytes = Vec::new();
            self.copy(&proto.file, &mut bytes, &self.path)?;
            protos.push((proto.name.clone(), decode_text(&bytes)));
        }
        Ok(Verified { package: self, protos })
    }

    /// Fails, after the fact, unless what went into `sink` is what the manifest lists.
    fn copy(&self, file: &ListedFile, sink: &mut impl Write, destination: &Path) -> Result<(), Error> {
        if self.archive.lock().unwrap_or_else(PoisonError::into_inner).copy(&file.path, sink, destination)? == file.hash
        {
            return Ok(());
        }
        Err(Error::unsound(&self.path, format_args!("{:?} was changed after it was signed", file.path)))
    }
}

impl Verified {
    pub fn manifest(&self) -> &Manifest {
        &self.package.manifest
    }

    /// The bytes that were signed.
    pub fn manifest_bytes(&self) -> &[u8] {
        &self.package.manifest_bytes
    }

    pub fn signature(&self) -> &[u8] {
        &self.package.signature
    }

    /// Each `.proto` file's name, as others import it, and its text.
    pub fn protos(&self) -> &[(String, String)] {
        &self.protos
    }

    /// The schema to register with; `None` if the package has no `.proto` file.
    pub fn service_spec(&self) -> Result<Option<ServiceSpec>, Error> {
        let files: Vec<_> = self.protos.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
        let spec = (!files.is_empty()).then(|| fingerprint::service_spec(&self.manifest().actr_type().name, &files));
        spec.transpose().map_err(|error| Error::unsound(&self.package.path, error))
    }

    /// Writes every listed file under `folder`, which must be empty or absent, and returns the program's absolute
    /// path. Each is hashed again as it is written; if one has changed since it was verified, `folder` stays empty.
    pub fn unpack(&self, folder: impl AsRef<Path>) -> Result<PathBuf, Error> {
        let folder = folder.as_ref();
        let failed = |error| Error::file(folder, error);
        if fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder)).map_err(failed)?.next().is_some() {
            return Err(Error::file(folder, "it is not empty; unpack into a new folder"));
        }
        let staging = tempfile::Builder::new().prefix(".unpacking-").tempdir_in(folder).map_err(failed)?;
        let binary = self.manifest().binary();
        for file in self.manifest().files() {
            let mut sink =
                create(&staging.path().join(&file.path), file.executable || file == binary).map_err(failed)?;
            self.package.copy(file, &mut sink, folder)?;
        }
        for entry in fs::read_dir(staging.path()).and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(failed)? {
            fs::rename(entry.path(), folder.join(entry.file_name())).map_err(failed)?;
        }
        std::path::absolute(folder.join(&binary.path)).map_err(failed)
    }
}

#[cfg_attr(not(unix), allow(unused_variables))]
fn create(path: &Path, executable: bool) -> io::Result<File> {
    fs::create_dir_all(text::folder_of(path))?;
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, if executable { 0o755 } else { 0o644 });
    options.write(true).create_new(true).open(path)
}
