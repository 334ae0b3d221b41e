//! Reading `.proto` files, and what they import, from disk.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use prost_reflect::prost_types::FileDescriptorSet;
use prost_reflect::{DescriptorPool, MethodDescriptor};
use troupe_proto::protox;
use troupe_proto::protox::file::{File, FileResolver};
use troupe_protocol::wire::actr::ServiceSpec;
use troupe_protocol::{decode_text, fingerprint, printable};

use crate::Error;

/// A schema is published whole at registration, and kept by the server for each instance.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Some `.proto` files with all that they import, checked and fingerprinted.
#[derive(Debug)]
pub struct Schema {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) spec: ServiceSpec,
    pub(crate) with_comments: FileDescriptorSet,
    pool: DescriptorPool,
}

impl Schema {
    /// Reads `protos`. An import is looked for in the `includes`, then in the folders of `protos`, then among
    /// Troupe's own files and Google's.
    pub fn read(protos: &[impl AsRef<Path>], includes: &[PathBuf]) -> Result<Self, Error> {
        let mut folders = includes.to_vec();
        let mut unread = VecDeque::new();
        for path in protos.iter().map(AsRef::as_ref) {
            let included = includes.iter().find_map(|folder| path.strip_prefix(folder).ok());
            let name = included.or(path.file_name().map(Path::new)).and_then(Path::to_str);
            let name = name.ok_or_else(|| Error::file(path, "that is not the name of a .proto file"))?;
            folders.extend(path.parent().map(Path::to_owned));
            unread.push_back((name.replace(std::path::MAIN_SEPARATOR, "/"), path.to_owned()));
        }
        let (mut texts, mut paths) = (BTreeMap::new(), Vec::new());
        while let Some((name, path)) = unread.pop_front() {
            let text = read_text(&path)?;
            match texts.get(&name) {
                Some(known) if *known == text => continue,
                Some(_) => return Err(Error::file(&path, "another file has the same name; rename one of them")),
                None => {}
            }
            // A file that does not parse, or an import that is nowhere, is reported with its line below.
            for import in fingerprint::imports(&text).unwrap_or_default() {
                let found = folders.iter().map(|folder| folder.join(&import)).find(|path| path.is_file());
                unread.extend(found.filter(|_| !fingerprint::is_built_in(&import)).map(|path| (import, path)));
            }
            texts.insert(name, text);
            paths.push(path);
        }
        Self::of_texts(texts, paths)
    }

    /// One of Troupe's own files, such as `troupe/worker.proto`.
    pub fn built_in(name: &str) -> Result<Self, Error> {
        let text = troupe_proto::source(name).ok_or_else(|| Error(format!("Troupe has no file named {name}")))?;
        Self::of_texts([(name.to_owned(), text.to_owned())].into(), Vec::new())
    }

    /// The service fingerprint: a hash of what the files mean, whatever their comments, layout and order.
    pub fn fingerprint(&self) -> &str {
        &self.spec.fingerprint
    }

    /// For `troupe call`: the schema that an actor has published.
    #[doc(hidden)]
    pub fn published(spec: &ServiceSpec) -> Result<Self, Error> {
        let texts = spec.protobufs.iter().map(|file| (format!("{}.proto", file.package), file.content.clone()));
        Self::of_texts(texts.collect(), Vec::new())
    }

    /// For `troupe call`: the methods of all its services.
    #[doc(hidden)]
    pub fn methods(&self) -> Vec<MethodDescriptor> {
        self.pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()).collect()
    }

    pub(crate) fn descriptors(&self) -> &DescriptorPool {
        &self.pool
    }

    fn of_texts(texts: BTreeMap<String, String>, paths: Vec<PathBuf>) -> Result<Self, Error> {
        let files: Vec<_> = texts.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
        let spec = fingerprint::service_spec("", &files).map_err(|error| Error(error.to_string()))?;
        let mut compiler = troupe_proto::compiler_with(Texts(texts.clone()));
        compiler.open_files(texts.keys()).map_err(|error| Error(printable(&format!("{error:?}")).into_owned()))?;
        Ok(Self { paths, spec, with_comments: compiler.file_descriptor_set(), pool: compiler.descriptor_pool() })
    }
}

fn read_text(path: &Path) -> Result<String, Error> {
    let metadata = std::fs::metadata(path).map_err(|error| Error::file(path, error))?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Err(Error::file(path, "name a .proto file, of at most 1 MiB"));
    }
    let bytes = std::fs::read(path).map_err(|error| Error::file(path, error))?;
    Ok(decode_text(&bytes).replace("\r\n", "\n").replace('\r', "\n"))
}

struct Texts(BTreeMap<String, String>);

impl FileResolver for Texts {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        File::from_source(name, self.0.get(name).ok_or_else(|| protox::Error::file_not_found(name))?)
    }
}
