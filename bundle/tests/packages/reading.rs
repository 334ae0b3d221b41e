//! Project manifests and key files, as people write and save them.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use troupe_bundle::keys;

use crate::harness::{Folder, MANIFEST, refused};

fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.clone().into(), text.replace('\n', "\r").into()]
}

#[test]
fn a_manifest_packs_the_same_however_it_was_saved() {
    let folder = Folder::project();
    let clean = folder.pack().unwrap();
    let respelt = MANIFEST.replace("[package]", "[Package]").replace("\"src/main.sh\"", r"'.\src\main.sh'");
    let with_acl = format!("{MANIFEST}[[acl.rules]]\npermission = 'allow'\ntype = 'acme:Client:1'");
    for saved in as_saved(MANIFEST).into_iter().chain([respelt.into(), with_acl.into()]) {
        folder.write("manifest.toml", saved);
        assert!(folder.pack().unwrap() == clean);
    }
    folder.write("manifest.toml", MANIFEST.chars().map(|latin1| latin1 as u8).collect::<Vec<_>>());
    refused(folder.pack(), ":7: `description` in [package]: it has a character in an unknown encoding");
}

#[test]
fn a_mistake_is_named_by_file_line_and_key() {
    let folder = Folder::project();
    for (right, wrong, words) in [
        ("edition = 1", "edition = 2", "1: `edition`"),
        ("edition = 1", "", "1: `edition`: it is missing"),
        ("[binary]", "[binery]", "11: `binery`: it is unknown"),
        ("exports", "export", "8: `export` in [package]: it is unknown"),
        ("name = \"Echo\"", "", "3: `name` in [package]: it is missing"),
        ("\"acme\"", "\"Acme\"", "4: `manufacturer` in [package]"),
        ("\"Echo\"", "\"my echo\"", "5: `name` in [package]"),
        ("\"Echo\"", "Echo", "5: `name`"),
        ("\"1.0.0\"", "1.10", "6: `version` in [package]: write it as text"),
        ("\"1.0.0\"", "\"1:0\"", "6: `version` in [package]"),
        ("\"1.0.0\"", "\"1.0\u{200b}\"", "6: `version` in [package]: write it in ASCII"),
        ("\"Echo\"", "“Echo”", "5: `name`: the line has a curly quote"),
        ("edition = 1", "edition =\u{a0}1", "1: `edition`: the line has a special space"),
        ("description", "Name", "7: `Name` in [package]: it is set twice"),
        ("echo.proto", "missing.proto", "8: `exports` in [package]"),
        ("proto/echo.proto", "src/main.sh", "8: `exports` in [package]: main.sh:1"),
        ("[\"data\"]", "\"data\"", "9: `resources` in [package]: write a list"),
        ("[\"data\"]", "[\n\"data\",\n\"../data\"]", "11: `resources` in [package]"),
        ("[\"data\"]", "[\"manifest.toml\"]", "9: `resources` in [package]: two files"),
        ("args = [\"--loud\"]", "target = \"linux\"", "13: `target` in [binary]"),
    ] {
        folder.write("manifest.toml", MANIFEST.replace(right, wrong));
        refused(folder.pack(), &format!("manifest.toml:{words}"));
    }
}

#[test]
fn a_key_is_private_and_never_overwritten() {
    let folder = Folder::empty();
    let (path, public) = (folder.path("keys/acme.json"), folder.path("keys/acme.public.json"));
    let key = keys::generate(&path).unwrap().public();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    refused(keys::generate(&path), "never overwritten");
    assert_eq!(keys::read_private(&path).unwrap().public(), key);
    refused(keys::read_private(&public), "no `private_key`");

    fs::remove_file(&path).unwrap();
    refused(keys::generate(&path), "acme.public.json");
    assert_eq!((keys::read_public(&public).unwrap(), path.exists()), (key, false));
}

#[test]
fn a_key_file_survives_any_editor_and_its_errors_keep_the_secret() {
    let folder = Folder::empty();
    let key = keys::generate(folder.path("key")).unwrap().public();
    let text = fs::read_to_string(folder.path("key")).unwrap();
    for saved in as_saved(&text) {
        assert_eq!(keys::read_private(folder.write("key", saved)).unwrap().public(), key);
        assert_eq!(keys::read_public(folder.path("key")).unwrap(), key);
    }
    let secret = serde_json::from_str::<serde_json::Value>(&text).unwrap()["private_key"].to_string();
    for damaged in [secret.clone(), text.replace('=', ""), text.replace(&secret[1..9], "AAAAAAAA")] {
        let error = keys::read_private(folder.write("key", damaged)).unwrap_err().to_string();
        assert!(!error.contains(&secret[9..30]), "{error}");
    }
}
