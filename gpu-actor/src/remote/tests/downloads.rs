use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use sha2::{Digest, Sha256};
use tempfile::TempDir;
use tokio::sync::Notify;
use troupe_jobs::remote::Grant;

use super::*;

/// A download of [`content`].
struct Case {
    fetcher: Fetcher,
    folder: TempDir,
    max_bytes: u64,
}

impl Case {
    fn new() -> Self {
        Self { fetcher: fetcher(), folder: tempfile::tempdir().unwrap(), max_bytes: content().len() as u64 }
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("file")
    }

    async fn watch(&self, url: &str, progress: impl Fn(u64) + Send + Sync) -> Result<u64, TransferError> {
        fn sendable<F: Send>(future: F) -> F {
            future
        }
        let grant = Grant::Download { url: format!("{url}?hunter2").parse().unwrap() }.encode();
        let sha256 = Sha256::digest(content()).into();
        sendable(self.fetcher.download(&grant, sha256, &self.file(), self.max_bytes, progress)).await
    }

    async fn succeeds(&self, server: &Server) {
        let told = AtomicU64::new(0);
        let size = self.watch(&server.url("/file"), |bytes| told.store(bytes, Ordering::SeqCst)).await.unwrap();
        assert!(std::fs::read(self.file()).unwrap() == content());
        assert_eq!([size, told.into_inner()], [content().len() as u64; 2]);
    }

    async fn fails(&self, url: &str, saying: &str) -> TransferError {
        let error = self.watch(url, |_| ()).await.unwrap_err();
        assert!(words(&error).contains(saying), "{error}");
        error
    }
}

fn whole() -> Vec<u8> {
    answer("200 OK", &content())
}

/// As a server that knows ranges.
fn ranged(request: &Request) -> Vec<u8> {
    let (content, size) = (content(), content().len());
    match request.header("range").map(|range| range["bytes=".len()..].trim_end_matches('-').parse().unwrap()) {
        None => whole(),
        Some(start) if start >= size => answer("416 Range Not Satisfiable", b""),
        Some(start) => {
            answer(&format!("206 Part\r\nContent-Range: bytes {start}-{}/{size}", size - 1), &content[start..])
        }
    }
}

fn ranges(server: &Server) -> Vec<String> {
    server.requests().iter().map(|request| request.header("range").unwrap_or("all").to_owned()).collect()
}

fn short(mut reply: Vec<u8>, by: usize) -> Vec<u8> {
    reply.truncate(reply.len() - by);
    reply
}

#[tokio::test]
async fn a_broken_download_goes_on_where_it_stopped() {
    let server = Server::at(OPEN, |earlier, request| short(ranged(request), [500_000, 1, 0][earlier]));
    let case = Case::new();
    case.succeeds(&server).await;
    case.succeeds(&server).await;
    assert_eq!(ranges(&server), ["all", "bytes=100000-", "bytes=599999-"]);
    assert!(server.requests()[0].head.starts_with("get /file?hunter2 "));
}

#[tokio::test]
async fn it_starts_again_if_the_server_ignores_or_mistakes_the_range() {
    for second in [whole(), answer("206 Part\r\nContent-Range: bytes 5-6/600000", b"ab")] {
        let replies = [short(whole(), 9), second, whole()];
        Case::new().succeeds(&Server::at(OPEN, move |earlier, _| replies[earlier].clone())).await;
    }
}

#[tokio::test]
async fn stale_bytes_in_the_file_do_not_fail_a_good_url() {
    for (stale, asked) in [(10, &["bytes=10-", "all"][..]), (600_000, &["bytes=600000-", "all"]), (600_001, &["all"])] {
        let (case, server) = (Case::new(), Server::at(OPEN, |_, request| ranged(request)));
        std::fs::write(case.file(), vec![7; stale]).unwrap();
        case.succeeds(&server).await;
        assert_eq!(ranges(&server), asked);
    }
}

#[tokio::test]
async fn only_what_may_pass_is_tried_three_times() {
    for (reply, tries, saying) in [
        (answer("503 Busy", b"hunter2"), 3, "HTTP 503 Service Unavailable (tried 3 times)"),
        (Vec::new(), 3, "the connection broke"),
        (answer("404 hunter2", b"<Code>hunter2</Code>"), 1, "HTTP 404"),
        (answer("403 No", b"<Error><Code>ExpiredToken</Code>hunter2"), 1, "renew the AWS session"),
    ] {
        let (case, server) = (Case::new(), Server::at(OPEN, move |_, _| reply.clone()));
        assert!(matches!(case.fails(&server.url("/"), saying).await, TransferError::Failed(_)));
        assert_eq!((server.requests().len(), case.file().exists()), (tries, false));
    }
}

#[tokio::test]
async fn a_silent_server_is_given_up_on() {
    let mut case = Case::new();
    case.fetcher.stall = Duration::from_millis(300);
    for reply in [b"HTTP/1.1 200 OK\r\nX-Stall: in the head".to_vec(), short(answer("200 OK\r\nX-Stall: 1", b"ab"), 1)]
    {
        case.fails(&Server::at(OPEN, move |_, _| reply.clone()).url("/"), "(tried 3 times)").await;
    }
    let deaf = std::net::TcpListener::bind((OPEN, 0)).unwrap();
    case.fails(&format!("https://{}/", deaf.local_addr().unwrap()), "does not answer").await;
}

#[tokio::test]
async fn other_content_is_removed_and_not_described() {
    let (case, server) = (Case::new(), Server::at(OPEN, |_, _| answer("200 OK", b"hunter2")));
    assert!(matches!(case.fails(&server.url("/"), "SHA-256").await, TransferError::WrongDigest));
    assert_eq!((server.requests().len(), case.file().exists()), (1, false));
}

#[tokio::test]
async fn the_size_is_capped_however_the_body_is_framed() {
    let unframed = [b"HTTP/1.1 200 OK\r\n\r\n", &content()[..]].concat();
    let chunked = format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n", content().len());
    for reply in [whole(), unframed, [chunked.as_bytes(), &content(), b"\r\n0\r\n\r\n"].concat()] {
        let server = Server::at(OPEN, move |_, _| reply.clone());
        Case::new().succeeds(&server).await;
        let case = Case { max_bytes: 599_999, ..Case::new() };
        assert!(matches!(case.fails(&server.url("/"), "limit").await, TransferError::TooLarge { limit: 599_999 }));
        assert!(!case.file().exists());
    }
}

#[tokio::test]
async fn five_redirects_are_followed_and_no_more() {
    let hops =
        |hops| Server::at(OPEN, move |earlier, _| if earlier < hops { redirect("a/b?hunter2") } else { whole() });
    Case::new().succeeds(&hops(5)).await;
    Case::new().fails(&hops(6).url("/"), "more than 5").await;
}

#[tokio::test]
async fn a_closed_address_is_not_dialled_directly_or_by_redirect() {
    let (inside, plain) = (Server::at(CLOSED, |_, _| whole()), Server::at(OPEN, |_, _| whole()));
    let spellings = [CLOSED, "[::ffff:127.0.0.2]", "2130706434", "0x7f.2"];
    let closed = spellings.map(|host| (inside.url("/").replace(CLOSED, host), "--allow-url-network"));
    let insecure =
        ["http://", "https://me:hunter2@"].map(|start| (plain.url("/").replace("https://", start), "only https"));
    for (url, saying) in closed.into_iter().chain(insecure) {
        assert!(matches!(Case::new().fails(&url, saying).await, TransferError::Refused(_)));
        let outside = Server::at(OPEN, move |_, _| redirect(&format!("{url}?hunter2")));
        assert!(matches!(Case::new().fails(&outside.url("/"), "it redirects, and").await, TransferError::Refused(_)));
        assert_eq!(outside.requests().len(), 1);
    }
    assert_eq!([inside.connections(), plain.connections()], [0, 0]);
}

#[tokio::test]
async fn an_untrusted_server_is_not_told_the_url() {
    let (mut case, server) = (Case::new(), Server::at(OPEN, |_, _| whole()));
    case.fetcher.tls = connection::connector(RootCertStore::empty()).into();
    case.fails(&server.url("/"), "does not trust the certificate").await;
    assert_eq!((server.connections(), server.requests().len()), (1, 0));
}

#[tokio::test]
async fn a_dropped_download_is_resumed_by_the_next() {
    let server = Server::at(OPEN, |earlier, request| match earlier {
        0 => short(answer("200 OK\r\nX-Stall: 1", &content()), 1),
        _ => ranged(request),
    });
    let (case, url, nearly_done) = (Case::new(), server.url("/"), Notify::new());
    tokio::select! {
        ended = case.watch(&url, |bytes| if bytes == 599_999 { nearly_done.notify_one() }) => panic!("{ended:?}"),
        () = nearly_done.notified() => {}
    }
    case.succeeds(&server).await;
    assert!(ranges(&server)[1].starts_with("bytes="));
}

#[tokio::test]
async fn the_throttle_holds_a_download_back() {
    let (mut case, server) = (Case::new(), Server::at(OPEN, |_, _| whole()));
    case.fetcher.throttle = Arc::new(Throttle::new(Some(1_000_000)));
    let start = std::time::Instant::now();
    case.succeeds(&server).await;
    // A bound from below, which load cannot break.
    assert!(start.elapsed() >= Duration::from_millis(500));
}
