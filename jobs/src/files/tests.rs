use std::fs::{self, File};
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
    Tree::of_inputs(paths.to_vec(), Vec::new(), PathBuf::new()).await?.hashed(drop).await
}

async fn copy(tree: &Tree, into: &Path) -> Result<(), FileError> {
    let (mut unpacker, mut contents) =
        (Unpacker::new(into.to_owned(), tree.entries().to_vec())?, tree.contents(0, true));
    while let Some(piece) = contents.next().await? {
        unpacker.write(piece.into_plain()?).await?;
    }
    unpacker.finish().await.map(drop)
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
    let arrived = Tree::of_outputs(to.path().to_owned(), u64::MAX).await.unwrap().hashed(drop).await.unwrap();
    assert_eq!(arrived.entries(), sent.entries());
    assert_eq!(sent.entries().len(), 7);
}

#[tokio::test]
async fn reading_can_resume_anywhere_and_only_within_the_files() {
    let from = tempfile::tempdir().unwrap();
    for (name, text) in [("a", "abc"), ("b", ""), ("c", "def")] {
        fs::write(from.path().join(name), text).unwrap();
    }
    let tree = inputs(&[from.path().join(".")]).await.unwrap();
    for offset in 0..6 {
        assert_eq!(tree.contents(offset, true).next().await.unwrap().unwrap().bytes, "abcdef"[offset as usize..]);
    }
    assert!(tree.contents(u64::MAX, true).next().await.unwrap().is_none());
    assert_eq!(tree.parts([(2, 1), (0, 2)].into_iter(), false).unwrap().next().await.unwrap().unwrap().bytes, "efc");
    for wrong in [[(0, 0), (0, 0)], [(0, 4), (2, 0)], [(0, 0), (3, 0)]] {
        assert!(tree.parts(wrong.into_iter(), false).is_none());
    }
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
    let tree = Tree::of_outputs(out.path().to_owned(), u64::MAX).await.unwrap();
    assert_eq!((tree.entries().len(), tree.refused().len()), (1, 2));
    assert!(inputs(&[out.path().to_owned()]).await.unwrap_err().to_string().contains("leaves its folder"));
}

#[tokio::test]
async fn past_the_limit_the_deepest_outputs_are_the_ones_left_out() {
    let out = tempfile::tempdir().unwrap();
    let long = ["a", "b", "c", "d", "e", "f", "g"].map(|name| name.repeat(255)).join("/");
    fs::create_dir_all(out.path().join(&long)).unwrap();
    for index in 0..10_000 {
        symlink(".", out.path().join(format!("{long}/{index}"))).unwrap();
    }
    fs::write(out.path().join("model"), "").unwrap();
    File::create(out.path().join("sparse")).unwrap().set_len((1 << 40) + 1).unwrap();

    let tree = Tree::of_outputs(out.path().to_owned(), u64::MAX).await.unwrap();
    check(tree.entries()).unwrap();
    assert!(tree.entries().iter().any(|entry| entry.path == "model"));
    let refused: Vec<_> = tree.refused().iter().map(ToString::to_string).collect();
    assert!(matches!(&refused[..], [names, size] if names.contains("16 MiB") && size.contains("1 TiB")), "{refused:?}");
}

#[tokio::test]
async fn an_output_that_cannot_be_written_costs_no_other() {
    let (from, to, elsewhere) =
        (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::create_dir(from.path().join("clash")).unwrap();
    for name in ["clash/inner", "later"] {
        fs::write(from.path().join(name), name).unwrap();
    }
    symlink(elsewhere.path(), to.path().join("clash")).unwrap();
    let tree = inputs(&[from.path().join(".")]).await.unwrap();

    let mut unpacker = Unpacker::new(to.path().to_owned(), tree.entries().to_vec()).unwrap();
    unpacker.write(tree.contents(0, false).next().await.unwrap().unwrap().bytes).await.unwrap();
    assert_eq!(unpacker.finish().await.unwrap().len(), 2);
    assert_eq!(fs::read_to_string(to.path().join("later")).unwrap(), "later");
    assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn landing_follows_no_link_that_was_there_and_loses_nothing() {
    let (from, destination, elsewhere) =
        (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::write(elsewhere.path().join("result"), "secret").unwrap();
    symlink(elsewhere.path(), destination.path().join("data")).unwrap();
    fs::create_dir(from.path().join("data")).unwrap();
    fs::write(from.path().join("data/result"), "42").unwrap();
    fs::write(from.path().join("other"), "").unwrap();
    symlink("data/result", from.path().join("short")).unwrap();
    let (tree, landing) =
        (inputs(&[from.path().join(".")]).await.unwrap(), Landing::prepare(destination.path()).unwrap());
    copy(&tree, landing.staging()).await.unwrap();
    let staged = PathBuf::from(format!("{}-kept", landing.staging().display())).join("data/result");

    let landed = landing.land(tree.entries().to_vec()).await.unwrap();
    assert_eq!((landed.paths, landed.problems.len()), (vec!["other".to_owned()], 2));
    assert!(destination.path().join("short").symlink_metadata().is_err());
    assert_eq!(
        [staged, elsewhere.path().join("result")].map(|path| fs::read_to_string(path).unwrap()),
        ["42", "secret"]
    );
}
