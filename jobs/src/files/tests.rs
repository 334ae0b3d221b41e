use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;
use crate::wire::entry::Kind;
use crate::wire::{Entry, entry};

fn folder(path: &str) -> Entry {
    Entry { path: path.into(), kind: Some(Kind::Folder(entry::Folder {})) }
}

fn link(path: &str, target: &str) -> Entry {
    Entry { path: path.into(), kind: Some(Kind::Link(target.into())) }
}

async fn inputs(paths: &[PathBuf]) -> Result<Tree, FileError> {
    Tree::of_inputs(paths.to_vec()).await?.hashed(drop).await
}

async fn copy(tree: &Tree, into: &Path) -> Result<(), FileError> {
    let (mut unpacker, mut contents) = (Unpacker::new(into.to_owned(), tree.entries().to_vec())?, tree.contents());
    while let Some(piece) = contents.next().await? {
        unpacker.write(piece).await?;
    }
    unpacker.finish().await
}

#[test]
fn paths_and_links_that_leave_are_refused() {
    let escapes = [
        vec![folder("..")],
        vec![folder("/etc")],
        vec![folder("a"), folder("a/../../b")],
        vec![folder("a"), folder("a/")],
        vec![link("a", "/etc/passwd")],
        vec![link("a", "..")],
        vec![folder("a"), link("a/b", "../../c")],
        vec![link("here", "."), link("up", "here/..")],
        vec![link("here", "."), link("here/up", "..")],
    ];
    for entries in escapes {
        let refusal = check(&entries).unwrap_err().to_string();
        assert!(refusal.contains("its folder"), "{entries:?}: {refusal}");
    }
    assert!(check(&[link("a", "b"), folder("a")]).unwrap_err().to_string().contains("two files"));
    check(&[folder("a"), link("a/b", "../c/./d")]).unwrap();
}

#[test]
fn the_digest_is_pinned_and_ignores_order() {
    let expected = <sha2::Sha256 as sha2::Digest>::digest("folder\0a\0\0link\0b\0a\0");
    assert_eq!(digest(&[link("b", "a"), folder("a")]), expected[..]);
}

#[tokio::test]
async fn a_tree_arrives_as_it_was() {
    let (from, to) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let data = from.path().join("data");
    fs::create_dir_all(data.join("deep/empty")).unwrap();
    let large: Vec<u8> = (0..2 * BLOCK_BYTES + 7).map(|index| (index % 251) as u8).collect();
    fs::write(data.join("deep/größer name"), &large).unwrap();
    fs::write(data.join("run"), "#!/bin/sh").unwrap();
    fs::set_permissions(data.join("run"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(data.join("zero"), "").unwrap();
    symlink("deep/größer name", data.join("short")).unwrap();

    let sent = inputs(&[data]).await.unwrap();
    copy(&sent, to.path()).await.unwrap();

    assert_eq!(fs::read(to.path().join("data/short")).unwrap(), large);
    let arrived = Tree::of_outputs(to.path().to_owned()).await.unwrap().hashed(drop).await.unwrap();
    assert_eq!(arrived.entries(), sent.entries());
    assert_eq!(sent.entries().len(), 7);
}

#[tokio::test]
async fn a_dot_stands_for_the_folders_contents_without_earlier_outputs() {
    let from = tempfile::tempdir().unwrap();
    fs::create_dir(from.path().join("out")).unwrap();
    fs::write(from.path().join("train.py"), "").unwrap();
    let tree = inputs(&[from.path().join(".")]).await.unwrap();
    assert_eq!(tree.entries().iter().map(|entry| &entry.path).collect::<Vec<_>>(), ["train.py"]);
}

#[tokio::test]
async fn a_file_that_changes_on_the_way_is_noticed() {
    for changed in ["tampered", "short"] {
        let (from, to) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let path = from.path().join("file");
        fs::write(&path, "original").unwrap();
        let tree = inputs(std::slice::from_ref(&path)).await.unwrap();
        fs::write(&path, changed).unwrap();
        assert!(matches!(copy(&tree, to.path()).await, Err(FileError::Changed(_))));
    }
}

#[tokio::test]
async fn outputs_that_cannot_be_sent_do_not_cost_the_others() {
    let out = tempfile::tempdir().unwrap();
    fs::write(out.path().join("good"), "1").unwrap();
    symlink("/etc/passwd", out.path().join("leak")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(out.path().join("socket")).unwrap();
    let tree = Tree::of_outputs(out.path().to_owned()).await.unwrap();
    assert_eq!((tree.entries().len(), tree.refused().len()), (1, 2));
    assert!(inputs(&[out.path().to_owned()]).await.unwrap_err().to_string().contains("leaves its folder"));
}

#[tokio::test]
async fn landing_follows_no_link_that_was_there_and_loses_nothing() {
    let (destination, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    symlink(elsewhere.path(), destination.path().join("data")).unwrap();
    let landing = Landing::prepare(destination.path()).unwrap();
    let staged = landing.staging().join("data/result");
    fs::create_dir(staged.parent().unwrap()).unwrap();
    fs::write(&staged, "42").unwrap();

    assert!(landing.land().await.unwrap_err().to_string().contains("are kept in"));
    assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 0);
    assert_eq!(fs::read_to_string(staged).unwrap(), "42");
}
