//! A project on disk, and archives that no packer would write.

use std::fs;
use std::io::{Cursor, Write};
use std::path::PathBuf;

use sha2::{Digest, Sha256};
use tempfile::TempDir;
use troupe_bundle::{Error, Package, Project, Verified};
use troupe_protocol::SecretKey;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

pub(crate) const MANIFEST: &str = r#"edition = 1

[package]
manufacturer = "acme"
name = "Echo"
version = "1.0.0"
description = "Écho"
exports = ["proto/echo.proto"]
resources = ["data"]

[binary]
path = "src/main.sh"
args = ["--loud"]
"#;
pub(crate) const SCRIPT: &str = "#!/bin/sh\ncat \"$(dirname \"$0\")/data/deep/note.txt\"\n";
const ECHO: &str = r#"syntax = "proto3"; import "common/text.proto"; service Echo { rpc Say(Text) returns (Text); }"#;

pub(crate) fn key() -> SecretKey {
    SecretKey::from_seed([7; 32])
}

pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn project() -> Self {
        let folder = Self::empty();
        folder.write("manifest.toml", MANIFEST);
        folder.write("src/main.sh", SCRIPT);
        folder.write("proto/echo.proto", ECHO);
        folder.write("proto/common/text.proto", r#"syntax = "proto3"; message Text { string text = 1; }"#);
        folder.write("data/deep/note.txt", "a note");
        folder.write("data/é.txt", "");
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// Packs into `out.actr`, and returns its bytes.
    pub(crate) fn pack(&self) -> Result<Vec<u8>, Error> {
        Project::read(self.0.path())?.pack(&key(), self.path("out.actr"))?;
        Ok(fs::read(self.path("out.actr")).unwrap())
    }

    pub(crate) fn verify(&self, archive: &[u8]) -> Result<Verified, Error> {
        Package::open(self.write("given.actr", archive))?.verify(&key().public())
    }
}

/// A deflated archive with a well-signed manifest that lists `files`, the first as the binary. `more` adds to it.
pub(crate) fn archive(files: &[(&str, &[u8])], more: impl FnOnce(&mut ZipWriter<Cursor<Vec<u8>>>)) -> Vec<u8> {
    let mut manifest = "manufacturer = 'acme'\nname = 'Echo'\nversion = '1'\n".to_owned();
    for (index, (path, content)) in files.iter().enumerate() {
        let table = if index == 0 { "[binary]\ntarget = 'any'" } else { "[[resources]]" };
        manifest += &format!("{table}\npath = '{path}'\nhash = '{}'\n", hex::encode(Sha256::digest(content)));
    }
    let signature = key().sign_unlabelled(manifest.as_bytes());
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in [("manifest.toml", manifest.as_bytes()), ("manifest.sig", &signature)].iter().chain(files) {
        add(&mut zip, name, content);
    }
    more(&mut zip);
    zip.finish().unwrap().into_inner()
}

pub(crate) fn add(zip: &mut ZipWriter<Cursor<Vec<u8>>>, name: &str, content: &[u8]) {
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
    zip.start_file(name, options.compression_level(Some(2))).unwrap();
    zip.write_all(content).unwrap();
}

pub(crate) fn positions(bytes: &[u8], part: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|start| bytes[*start..].starts_with(part)).collect()
}

#[track_caller]
pub(crate) fn refused<T>(outcome: Result<T, Error>, words: &str) {
    let error = outcome.err().unwrap_or_else(|| panic!("accepted, and not refused with {words:?}")).to_string();
    assert!(error.contains(words), "{error:?} does not say {words:?}");
}
