//! The one schema that an actor publishes for all its services.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use sha2::{Digest, Sha256};

use crate::{Error, Result, ServiceSpec};

/// Joins encoded specs into the one that their files would have made together.
pub(super) fn merge<'a>(name: &str, schemas: impl Iterator<Item = &'a Bytes>) -> Result<Option<ServiceSpec>> {
    let specs = schemas.cloned().map(ServiceSpec::decode).collect::<Result<Vec<_>, _>>().map_err(Error::invalid)?;
    let Some(first) = specs.first() else { return Ok(None) };
    let mut merged = ServiceSpec { name: name.to_owned(), ..first.clone() };
    if specs.iter().all(|spec| spec.fingerprint == first.fingerprint) {
        return Ok(Some(merged));
    }
    let mut files = BTreeMap::new();
    for file in specs.iter().flat_map(|spec| &spec.protobufs) {
        let name = format!("{}.proto", file.package);
        if files.insert(name.clone(), file).is_some_and(|other| other.fingerprint != file.fingerprint) {
            return Err(Error::invalid(format_args!("two services have different files named {name}; rename one")));
        }
    }
    let lines = files.iter().map(|(name, file)| format!("{name}:{}", file.fingerprint.trim_start_matches("semantic:")));
    let digest = Sha256::digest(lines.collect::<Vec<_>>().join("\n"));
    merged.fingerprint = format!("service_semantic:{}", hex::encode(digest));
    merged.protobufs = files.into_values().cloned().collect();
    Ok(Some(merged))
}

#[cfg(test)]
mod tests {
    use troupe_protocol::fingerprint::service_spec;

    use super::*;

    const A: (&str, &str) = ("a.proto", "syntax = \"proto3\"; message A {}");
    const B: (&str, &str) = ("a-b.proto", "syntax = \"proto3\"; message B {}");

    fn merged(files: [(&str, &str); 2]) -> Result<Option<ServiceSpec>> {
        merge("Both", files.map(|file| service_spec("", &[file]).unwrap().encode_to_vec().into()).iter())
    }

    #[test]
    fn several_schemas_are_published_as_if_compiled_together() {
        assert_eq!(merged([A, B]).unwrap(), service_spec("Both", &[A, B]).ok());
        assert!(merged([A, (A.0, B.1)]).unwrap_err().to_string().contains("different files named a.proto"));
    }
}
