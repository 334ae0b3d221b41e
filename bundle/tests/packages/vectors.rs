//! Packages made by actr 0.4.21, read from the folder that `TROUPE_VECTORS` names.

use std::path::PathBuf;

use serde_json::Value;
use troupe_bundle::{Package, Workload, keys};

use crate::harness::Folder;

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn actrs_packages_verify_and_unpack() {
    let folder = PathBuf::from(std::env::var_os("TROUPE_VECTORS").expect("TROUPE_VECTORS names the vectors' folder"));
    let folder = if folder.join("actr").is_dir() { folder.join("actr") } else { folder };
    let key = keys::read_public(folder.join("public-key.json")).unwrap();
    let captured: [Value; 2] = serde_json::from_slice(&std::fs::read(folder.join("packages.json")).unwrap()).unwrap();
    for (facts, workload) in captured.iter().zip([Workload::Wasm, Workload::SharedLibrary]) {
        let package = Package::open(folder.join(facts["file"].as_str().unwrap())).unwrap().verify(&key).unwrap();
        let manifest = package.manifest();
        assert_eq!(manifest.actr_type().to_string(), facts["actr_type"]);
        assert_eq!((manifest.target(), manifest.workload()), (facts["target"].as_str().unwrap(), workload));
        assert_eq!([&*keys::id(&key), manifest.signing_key_id().unwrap()], [facts["key_id"].as_str().unwrap(); 2]);
        assert_eq!(package.service_spec().unwrap().is_some(), workload == Workload::Wasm);

        let unpacked = Folder::empty();
        assert_eq!(package.unpack(unpacked.path("")).unwrap(), unpacked.path("bin/actor.wasm"));
        for entry in &facts["entries"].as_array().unwrap()[2..] {
            assert!(unpacked.path(entry.as_str().unwrap()).is_file(), "{entry}");
        }
    }
}
