//! Writing a package. Its bytes depend only on the files' names and contents, the project's manifest and the key.

mod inputs;

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tempfile::NamedTempFile;
use troupe_protocol::{ActrType, SecretKey, decode_text};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, System, ZipWriter};

use self::inputs::{Content, Input};
use crate::archive::{CopyError, copy_hashing};
use crate::limits::{MAX_FILES, MAX_MANIFEST_BYTES, MAX_PACKAGE_BYTES};
use crate::manifest::{ALGORITHM, Binary, FORMAT, Fields, Hosting, Proto};
use crate::names::{MANIFEST, Paths, SIGNATURE};
use crate::{Error, ListedFile, Manifest, Project, keys, text};

/// A key file is well within this.
const KEY_FILE_BYTES: u64 = 4096;

impl Project {
    /// `dist/MANUFACTURER-NAME-VERSION-TARGET.actr` in the project's folder.
    pub fn default_output(&self) -> Result<PathBuf, Error> {
        let (ActrType { manufacturer, name, version }, (_, target)) = (&self.actr_type, inputs::program(self)?);
        let version = version.replace(|c: char| !c.is_ascii_alphanumeric() && !".-+".contains(c), "_");
        let folder = self.folder.strip_prefix(".").unwrap_or(&self.folder);
        Ok(folder.join("dist").join(format!("{manufacturer}-{name}-{version}-{target}.actr")))
    }

    /// Writes the package, signed by `key`. `output` is replaced in one step, and only if it is a package already.
    pub fn pack(&self, key: &SecretKey, output: impl AsRef<Path>) -> Result<Manifest, Error> {
        let output = output.as_ref();
        let ((program, target), protos) = (inputs::program(self)?, inputs::protos(self)?);
        let mut resources = inputs::resources(self)?;
        // A resource that is the program or an export is in the package already.
        let is_packed = |resource: &Input| {
            let is_program =
                resource.name == program.name && resource.name == self.binary.value.trim_start_matches("./");
            let has_same_text = |proto: &Input| match (&proto.content, &resource.content) {
                (Content::Text(text), Content::File(path)) => text::read(path).is_ok_and(|own| own == *text),
                _ => false,
            };
            is_program || protos.iter().any(|(_, proto)| proto.name == resource.name && has_same_text(proto))
        };
        resources.retain(|resource| !is_packed(resource));
        self.check_output(output)?;

        let inputs: Vec<_> =
            [&program].into_iter().chain(&resources).chain(protos.iter().map(|(_, proto)| proto)).collect();
        let (mut files, program_bytes) = list(&inputs, key)?;
        let listed = files.clone();
        let proto_files = files.split_off(1 + resources.len()).into_iter().zip(&protos);
        let ActrType { manufacturer, name, version } = self.actr_type.clone();
        let fields = Fields {
            manufacturer,
            name,
            version,
            signature_algorithm: Some(ALGORITHM.into()),
            signing_key_id: Some(keys::id(&key.public())),
            binary: Binary { file: files.remove(0), target: target.into(), size: Some(program_bytes) },
            resources: files,
            proto_files: proto_files.map(|(file, (name, _))| Proto { name: name.clone(), file }).collect(),
            lock_file: None,
            metadata: self.metadata.clone(),
            troupe: Some(Hosting { format: FORMAT, args: self.args.clone() }),
        };
        let text = toml::to_string(&fields).map_err(Error::malformed)?;
        if text.len() > MAX_MANIFEST_BYTES {
            let problem = format!("the package's manifest would be over {MAX_MANIFEST_BYTES} bytes; list fewer files");
            return Err(resources.last().unwrap_or(&program).place.wrong(problem));
        }
        let manifest = Manifest::parse(text.as_bytes())?;
        write(output, &text, key, inputs.into_iter().zip(&listed))?;
        Ok(manifest)
    }

    fn check_output(&self, output: &Path) -> Result<(), Error> {
        let is_zip = || {
            let mut magic = Vec::new();
            File::open(output).and_then(|file| file.take(2).read_to_end(&mut magic)).is_ok()
                && b"PK".starts_with(&magic)
        };
        if output.exists() && !(output.is_file() && is_zip()) {
            return Err(Error::file(output, "it exists and is not a package; name another file"));
        }
        let folder = text::folder_of(output);
        let folder = fs::create_dir_all(folder).and_then(|()| folder.canonicalize());
        let real = folder.map_err(|error| Error::file(output, error))?.join(output.file_name().unwrap_or_default());
        let holds_it = |value: &str| self.folder.join(value).canonicalize().is_ok_and(|path| real.starts_with(path));
        match self.resources.iter().find(|resource| holds_it(&resource.value)) {
            Some(resource) => Err(resource.place.wrong("the package would be written into it; write it elsewhere")),
            None => Ok(()),
        }
    }
}

/// Hashes the inputs and checks them against the rules. Also returns the size of the first.
fn list(inputs: &[&Input], key: &SecretKey) -> Result<(Vec<ListedFile>, u64), Error> {
    let (mut paths, mut files, mut sizes) = (Paths::of_package(), Vec::new(), Vec::new());
    let (secret, mut room) = (STANDARD.encode(key.expose_seed()), MAX_PACKAGE_BYTES - MAX_MANIFEST_BYTES as u64 - 64);
    for input in inputs {
        let Input { name, place, executable, .. } = input;
        paths.add(name).map_err(|problem| place.wrong(format_args!("{problem}; rename it, or leave it out")))?;
        let (size, hash) = input.copy(room + 1, &mut io::sink(), Path::new(name))?;
        if size > room || files.len() == MAX_FILES {
            return Err(place
                .wrong(format_args!("{name} takes the package over {MAX_FILES} files or {MAX_PACKAGE_BYTES} bytes")));
        }
        let mut head = Vec::new();
        input.copy(KEY_FILE_BYTES, &mut head, Path::new(name))?;
        if decode_text(&head).contains(&secret) {
            return Err(place.wrong(format_args!("{name} holds the private key; move it out of the project")));
        }
        room -= size;
        sizes.push(size);
        files.push(ListedFile { path: name.clone(), hash, executable: *executable });
    }
    Ok((files, sizes[0]))
}

fn write<'a>(
    output: &Path,
    manifest: &str,
    key: &SecretKey,
    inputs: impl Iterator<Item = (&'a Input<'a>, &'a ListedFile)>,
) -> Result<(), Error> {
    let failed = |error: io::Error| Error::file(output, error);
    let options = SimpleFileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .last_modified_time(DateTime::default())
        .system(System::Unix);
    let draft = draft_of(output, 0o644).map_err(failed)?;
    let mut zip = ZipWriter::new(BufWriter::new(draft.as_file()));
    for (name, bytes) in [(MANIFEST, manifest.as_bytes()), (SIGNATURE, &key.sign_unlabelled(manifest.as_bytes()))] {
        zip.start_file(name, options.unix_permissions(0o644)).map_err(|error| failed(error.into()))?;
        zip.write_all(bytes).map_err(failed)?;
    }
    for (index, (input, file)) in inputs.enumerate() {
        let mode = if index == 0 || file.executable { 0o755 } else { 0o644 };
        zip.start_file(&file.path, options.unix_permissions(mode)).map_err(|error| failed(error.into()))?;
        if input.copy(MAX_PACKAGE_BYTES, &mut zip, output)?.1 != file.hash {
            return Err(input.place.wrong(format_args!("{} changed while it was packed; try again", file.path)));
        }
    }
    zip.finish().map_err(io::Error::from).and_then(|mut buffer| buffer.flush()).map_err(failed)?;
    draft.as_file().sync_all().map_err(failed)?;
    draft.persist(output).map(drop).map_err(|failure| failed(failure.error))
}

impl Input<'_> {
    /// Streams up to `limit` bytes into `sink`, and returns their number and hash.
    fn copy(&self, limit: u64, sink: &mut impl Write, destination: &Path) -> Result<(u64, String), Error> {
        let copied = match &self.content {
            Content::Text(text) => copy_hashing(text.as_bytes().take(limit), sink),
            Content::File(path) => {
                File::open(path).map_err(CopyError::Read).and_then(|file| copy_hashing(file.take(limit), sink))
            }
        };
        copied.map_err(|error| match error {
            CopyError::Read(error) => self.place.wrong(format_args!("cannot read {}: {error}", self.name)),
            CopyError::Write(error) => Error::file(destination, error),
        })
    }
}

/// A new file beside `path`, which is removed unless it is persisted.
#[cfg_attr(not(unix), allow(unused_variables))]
pub(crate) fn draft_of(path: &Path, mode: u32) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(mode));
    fs::create_dir_all(text::folder_of(path))?;
    builder.prefix(".draft-").tempfile_in(text::folder_of(path))
}
