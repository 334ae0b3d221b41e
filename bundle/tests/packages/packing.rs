//! From a project to a package, and back to a folder.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::UNIX_EPOCH;

use sha2::{Digest, Sha256};
use troupe_bundle::{Project, Workload, keys, target};

use crate::harness::{Folder, MANIFEST, SCRIPT, key, refused};

#[test]
fn a_package_unpacks_to_what_was_packed() {
    let folder = Folder::project();
    fs::set_permissions(folder.write("data/tool", "#!/bin/sh"), Permissions::from_mode(0o700)).unwrap();
    let package = folder.verify(&folder.pack().unwrap()).unwrap();
    let manifest = package.manifest();
    assert_eq!(manifest.actr_type().to_string(), "acme:Echo:1.0.0");
    assert_eq!((manifest.target(), manifest.workload()), (target::ANY, Workload::Program));
    assert_eq!((manifest.args(), manifest.description()), (&["--loud".to_owned()][..], Some("Écho")));
    assert_eq!(manifest.signing_key_id(), Some(&*keys::id(&key().public())));
    let spec = package.service_spec().unwrap().unwrap();
    assert_eq!(spec.protobufs.iter().map(|file| &file.package).collect::<Vec<_>>(), ["common/text", "echo"]);

    let program = package.unpack(folder.path("run/1")).unwrap();
    assert_eq!((fs::read_to_string(&program).unwrap(), program), (SCRIPT.into(), folder.path("run/1/main.sh")));
    assert_eq!(fs::read_to_string(folder.path("run/1/data/deep/note.txt")).unwrap(), "a note");
    let runs = |name| fs::metadata(folder.path("run/1").join(name)).unwrap().permissions().mode() & 0o100 != 0;
    assert_eq!(["main.sh", "data/tool", "data/é.txt"].map(runs), [true, true, false]);
    assert_eq!(fs::read_dir(folder.path("run/1")).unwrap().count(), 3);
    refused(package.unpack(folder.path("run/1")), "not empty");
}

#[test]
fn the_bytes_depend_on_neither_folder_nor_times_nor_modes() {
    let (first, second) = (Folder::project(), Folder::project());
    for (name, mode) in [("src/main.sh", 0o755), ("data/deep/note.txt", 0o600)] {
        File::open(second.path(name)).unwrap().set_modified(UNIX_EPOCH).unwrap();
        fs::set_permissions(second.path(name), Permissions::from_mode(mode)).unwrap();
    }
    let bytes = first.pack().unwrap();
    assert!(bytes == second.pack().unwrap() && bytes == first.pack().unwrap());
    assert_eq!(hex::encode(Sha256::digest(bytes)), "ca2c740dcd27ade0d93da5d9a808d93af9131b5cf151b710007b3158d5124479");
}

#[test]
fn a_compiled_program_is_for_this_machine_unless_told_otherwise() {
    let folder = Folder::project();
    folder.write("src/main.sh", b"\x7fELF\x02\x01\x01\0");
    let target = || folder.verify(&folder.pack().unwrap()).unwrap().manifest().target().to_owned();
    assert_eq!(target(), target::HOST);
    folder.write("manifest.toml", format!("{MANIFEST}target = 'riscv64gc-unknown-linux-gnu'"));
    assert_eq!(target(), "riscv64gc-unknown-linux-gnu");
}

#[test]
fn a_program_that_could_not_start_is_not_packed() {
    let folder = Folder::project();
    for (program, words) in [
        ("#!/bin/sh\r\n", "LF line endings"),
        ("\u{feff}#!/bin/sh\n", "byte order mark"),
        ("print(1)", "#!"),
        ("\0asm", "WebAssembly"),
    ] {
        folder.write("src/main.sh", program);
        refused(folder.pack(), words);
    }
    fs::remove_file(folder.path("src/main.sh")).unwrap();
    refused(folder.pack(), "manifest.toml:12: `path` in [binary]");
    refused(folder.pack(), "build the program first");
}

#[test]
fn the_program_and_the_exports_may_be_resources_too() {
    let folder = Folder::project();
    folder.write("main.sh", SCRIPT);
    folder.write("manifest.toml", MANIFEST.replace("src/", "").replace(r#"["data"]"#, "['./main.sh', 'proto/']"));
    assert_eq!(folder.verify(&folder.pack().unwrap()).unwrap().manifest().files().count(), 3);
}

#[test]
fn nothing_gets_in_by_accident_or_is_overwritten() {
    let folder = Folder::project();
    let project = Project::read(folder.path("manifest.toml")).unwrap();
    refused(project.pack(&key(), folder.path("data/out.actr")), "written into it");
    refused(project.pack(&key(), folder.path("manifest.toml")), "not a package");
    let own = keys::generate(folder.path("data/key.json")).unwrap();
    refused(project.pack(&own, folder.path("out.actr")), "holds the private key");
    folder.write("data/Key.json", "");
    refused(folder.pack(), "letter case");
    symlink("../manifest.toml", folder.path("data/link")).unwrap();
    refused(folder.pack(), "is a link");
    assert!(!folder.path("out.actr").exists());
}
