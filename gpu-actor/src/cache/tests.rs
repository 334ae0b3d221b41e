use troupe_jobs::wire::{Data, Entry, entry};
use troupe_jobs::{Code, Failure};
use troupe_protocol::{MemberId, SecretKey};

use super::*;

fn member(seed: u8) -> MemberId {
    MemberId::of(&SecretKey::from_seed([seed; 32]).public())
}

fn file(path: &str, content: &[u8]) -> Entry {
    let file = entry::File {
        size: content.len() as u64,
        sha256: Sha256::digest(content).to_vec().into(),
        ..Default::default()
    };
    Entry { path: path.into(), kind: Some(entry::Kind::File(file)) }
}

fn data(bytes: &[u8]) -> Data {
    Data { bytes: bytes.to_vec().into(), plain_size: 0 }
}

/// Runs a job with one input as far as its folder, and returns how many bytes had to be sent.
async fn submit(cache: &Arc<Cache>, owner: u8, content: &[u8]) -> Result<usize, Failure> {
    let (stock, folder) = (
        Stock::pin(cache, member(owner), vec![file("in", content)]),
        tempfile::tempdir_in(cache.folder.parent().unwrap()).unwrap(),
    );
    let (parts, mut intake) = stock.intake().await?;
    let rest = parts.first().map_or(&[][..], |part| &content[part.offset as usize..]);
    intake.write(data(rest)).await?;
    intake.finish()?;
    stock.place(folder.path())?;
    assert_eq!(fs::read(folder.path().join("in")).unwrap(), content);
    fs::write(folder.path().join("in"), "changed by the job").unwrap();
    Ok(rest.len())
}

#[tokio::test]
async fn a_file_is_sent_once_by_each_member_even_across_a_restart() {
    let state = tempfile::tempdir().unwrap();
    let cache = Cache::open(state.path(), 1 << 20).unwrap();
    assert_eq!(submit(&cache, 1, b"model").await, Ok(5));
    assert_eq!(submit(&cache, 1, b"model").await, Ok(0));
    assert_eq!(submit(&cache, 2, b"model").await, Ok(5));

    let torn = fs::read_dir(&cache.folder).unwrap().next().unwrap().unwrap().path();
    fs::write(torn, "m0del").unwrap();
    let cache = Cache::open(state.path(), 1 << 20).unwrap();
    assert_eq!(submit(&cache, 1, b"model").await.unwrap() + submit(&cache, 2, b"model").await.unwrap(), 5);
}

#[tokio::test]
async fn a_broken_transfer_goes_on_where_it_was() {
    let (state, content) = (tempfile::tempdir().unwrap(), vec![7; 3 * BLOCK_BYTES]);
    let cache = Cache::open(state.path(), 1 << 30).unwrap();
    let (_, mut intake) = Stock::pin(&cache, member(1), vec![file("in", &content)]).intake().await.unwrap();
    intake.write(data(&content[..BLOCK_BYTES])).await.unwrap();
    assert_eq!(intake.finish().unwrap_err().code, Code::ValidationFailed);
    assert_eq!(submit(&cache, 1, &content).await, Ok(2 * BLOCK_BYTES));
}

#[tokio::test]
async fn wrong_bytes_are_not_kept_and_a_wrong_size_gets_nothing() {
    let state = tempfile::tempdir().unwrap();
    let cache = Cache::open(state.path(), 1 << 20).unwrap();
    let (_, mut intake) = Stock::pin(&cache, member(1), vec![file("in", b"42")]).intake().await.unwrap();
    assert!(intake.write(data(b"43")).await.unwrap_err().message.contains("SHA-256"));
    assert_eq!(submit(&cache, 1, b"42").await, Ok(2));

    let mut understated = file("in", b"42");
    if let Some(entry::Kind::File(file)) = &mut understated.kind {
        file.size = 1;
    }
    let placed = Stock::pin(&cache, member(1), vec![understated]).place(state.path());
    assert_eq!(placed.unwrap_err().code, Code::ValidationFailed);
}

#[tokio::test]
async fn the_longest_unused_goes_first_and_what_is_too_large_passes_through() {
    let state = tempfile::tempdir().unwrap();
    let cache = Cache::open(state.path(), 2 * FILE_OVERHEAD + 100).unwrap();
    for content in [b"a", b"b", b"a", b"c"] {
        submit(&cache, 1, content).await.unwrap();
        cache.trim(0);
    }
    let large = vec![0; 2 * FILE_OVERHEAD as usize];
    for _ in 0..2 {
        assert_eq!(submit(&cache, 1, &large).await, Ok(large.len()));
    }
    assert_eq!(fs::read_dir(&cache.folder).unwrap().count(), 2);
    for (content, sent) in [(b"a", 0), (b"c", 0), (b"b", 1)] {
        assert_eq!(submit(&cache, 1, content).await, Ok(sent));
    }
}

#[tokio::test]
async fn two_jobs_with_one_input_send_it_once() {
    let state = tempfile::tempdir().unwrap();
    let cache = Cache::open(state.path(), 1 << 20).unwrap();
    let (_, mut first) =
        Stock::pin(&cache, member(1), vec![file("a", b"same"), file("b", b"same")]).intake().await.unwrap();
    let mut second = std::pin::pin!(submit(&cache, 1, b"same"));
    assert!(futures_util::FutureExt::now_or_never(&mut second).is_none() && first.is_in_the_way());
    first.write(data(b"same")).await.unwrap();
    assert_eq!(second.await, Ok(0));
}
