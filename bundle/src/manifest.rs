//! The manifest inside a package, which is all that the manufacturer signs.

use serde::{Deserialize, Serialize};
use troupe_protocol::ActrType;

use crate::limits::{MAX_FILES, MAX_MANIFEST_BYTES};
use crate::names::Paths;
use crate::{Error, target, text};

/// Of the `[troupe]` table.
pub(crate) const FORMAT: u32 = 1;
pub(crate) const ALGORITHM: &str = "ed25519";

/// What a package says about itself.
#[derive(Debug, Clone)]
pub struct Manifest {
    actr_type: ActrType,
    pub(crate) fields: Fields,
}

/// What a package's binary is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Workload {
    /// A program of any language, which Troupe hosts.
    Program,
    /// A program in a format that only a newer Troupe knows.
    NewerProgram,
    /// One of actr's WebAssembly guests.
    Wasm,
    /// One of actr's shared-library guests.
    SharedLibrary,
}

/// A file that the manifest lists.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedFile {
    pub path: String,
    /// Its SHA-256, in lower-case hex.
    pub hash: String,
    /// Whether it is unpacked with the right to run. The binary always is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub executable: bool,
}

/// As in actr, unknown keys are ignored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Fields {
    pub(crate) manufacturer: String,
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) signature_algorithm: Option<String>,
    pub(crate) signing_key_id: Option<String>,
    pub(crate) binary: Binary,
    #[serde(default)]
    pub(crate) resources: Vec<ListedFile>,
    #[serde(default)]
    pub(crate) proto_files: Vec<Proto>,
    pub(crate) lock_file: Option<ListedFile>,
    #[serde(default)]
    pub(crate) metadata: Metadata,
    pub(crate) troupe: Option<Hosting>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Binary {
    #[serde(flatten)]
    pub(crate) file: ListedFile,
    pub(crate) target: String,
    pub(crate) size: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Proto {
    pub(crate) name: String,
    #[serde(flatten)]
    pub(crate) file: ListedFile,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Metadata {
    pub(crate) description: Option<String>,
    pub(crate) license: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Hosting {
    pub(crate) format: u32,
    #[serde(default)]
    pub(crate) args: Vec<String>,
}

impl Manifest {
    /// Parses the bytes of a package's `manifest.toml`. This says nothing about who wrote them.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let invalid = |problem: String| Error::malformed(format_args!("the manifest is not valid: {problem}"));
        if bytes.len() > MAX_MANIFEST_BYTES {
            return Err(invalid(format!("it is over {MAX_MANIFEST_BYTES} bytes")));
        }
        let text = str::from_utf8(bytes).map_err(|_| invalid("it is not UTF-8".into()))?;
        let fields: Fields = toml::from_str(text).map_err(|error| {
            let line = text::line_at(text, error.span().map_or(0, |span| span.start));
            invalid(format!("line {line}: {:.200}", error.message()))
        })?;
        let Fields { manufacturer, name, version, .. } = fields.clone();
        let manifest = Self { actr_type: ActrType { manufacturer, name, version }, fields };
        manifest.check().map_err(invalid)?;
        Ok(manifest)
    }

    fn check(&self) -> Result<(), String> {
        self.actr_type.validate().map_err(|error| error.to_string())?;
        target::check(self.target())?;
        if self.fields.signature_algorithm.as_ref().is_some_and(|name| !name.eq_ignore_ascii_case(ALGORITHM)) {
            return Err(format!("its signature_algorithm is not {ALGORITHM}"));
        }
        let is_hex =
            |text: &str, digits| text.len() == digits && text.bytes().all(|b| b"0123456789abcdef".contains(&b));
        if self.signing_key_id().is_some_and(|id| !id.strip_prefix("mfr-").is_some_and(|digits| is_hex(digits, 16))) {
            return Err("its signing_key_id is not mfr- and 16 hex digits".into());
        }
        if self.files().count() > MAX_FILES {
            return Err(format!("it lists more than {MAX_FILES} files"));
        }
        let mut paths = Paths::of_package();
        for file in self.files() {
            paths.add(&file.path)?;
            if !is_hex(&file.hash, 64) {
                return Err(format!("the hash of {:?} is not 64 lower-case hex digits", file.path));
            }
        }
        Ok(())
    }

    pub fn actr_type(&self) -> &ActrType {
        &self.actr_type
    }

    /// See [`crate::keys::id`]. Troupe always writes one; actr may not.
    pub fn signing_key_id(&self) -> Option<&str> {
        self.fields.signing_key_id.as_deref()
    }

    /// See [`target::runs_here`].
    pub fn target(&self) -> &str {
        &self.fields.binary.target
    }

    pub fn workload(&self) -> Workload {
        match self.fields.troupe {
            Some(Hosting { format: ..=FORMAT, .. }) => Workload::Program,
            Some(_) => Workload::NewerProgram,
            None if self.target().starts_with("wasm") => Workload::Wasm,
            None => Workload::SharedLibrary,
        }
    }

    /// What the program is started with.
    pub fn args(&self) -> &[String] {
        self.fields.troupe.as_ref().map_or(&[], |hosting| &hosting.args)
    }

    pub fn description(&self) -> Option<&str> {
        self.fields.metadata.description.as_deref()
    }

    pub fn license(&self) -> Option<&str> {
        self.fields.metadata.license.as_deref()
    }

    pub fn binary(&self) -> &ListedFile {
        &self.fields.binary.file
    }

    /// The binary, the resources, the `.proto` files and the lock file.
    pub fn files(&self) -> impl Iterator<Item = &ListedFile> {
        let Fields { resources, proto_files, lock_file, .. } = &self.fields;
        [self.binary()].into_iter().chain(resources).chain(proto_files.iter().map(|proto| &proto.file)).chain(lock_file)
    }
}
