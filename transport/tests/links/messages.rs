//! What an open link carries.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::timeout;
use troupe_protocol::framing::{MAX_BODY_BYTES, MAX_MESSAGE_BYTES};
use troupe_transport::{Lane, LinkError, Path};

use crate::harness::{Actor, End, Realm, linked_pair, pattern, soon};

#[tokio::test]
async fn each_lane_carries_messages_both_ways() {
    let ([a, b], mut ours, mut theirs) = linked_pair().await;
    for lane in Lane::ALL {
        ours.send(lane, pattern(lane as u8, 100)).await;
        theirs.send(lane, pattern(lane as u8, 200)).await;
    }
    for lane in Lane::ALL {
        assert_eq!(theirs.next(lane).await.unwrap(), pattern(lane as u8, 100));
        assert_eq!(ours.next(lane).await.unwrap(), pattern(lane as u8, 200));
    }
    assert_eq!((ours.link.path().await, theirs.link.path().await), (Path::Direct, Path::Direct));
    assert_eq!(ours.link.peer().identity.as_ref().unwrap().id, b.id);
    assert_eq!(b.endpoint.linked_peers(), std::slice::from_ref(&a.id));
}

#[tokio::test]
async fn a_burst_of_small_and_large_messages_keeps_its_order() {
    let (_actors, mut ours, mut theirs) = linked_pair().await;
    ours.echo(&mut theirs, 1).await;
    let sizes = || (0..).zip([0, 64, 4096, 1, 4097, 70_000].into_iter().chain([4000; 20]).cycle().take(200));
    for (index, len) in sizes() {
        ours.send(Lane::RpcReliable, pattern(index, len)).await;
    }
    for (index, len) in sizes() {
        assert!(theirs.next(Lane::RpcReliable).await.unwrap() == pattern(index, len), "message {index}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn payloads_of_every_size_arrive_and_one_too_large_is_refused() {
    let (_actors, mut ours, mut theirs) = linked_pair().await;
    for len in [0, 1, MAX_BODY_BYTES, MAX_BODY_BYTES + 1, 65_535, 65_536, 65_537] {
        ours.echo(&mut theirs, len).await;
    }
    ours.send(Lane::RpcReliable, pattern(1, 16 << 20)).await;
    assert!(theirs.next(Lane::RpcReliable).await.unwrap() == pattern(1, 16 << 20));

    let refused = ours.link.send(Lane::RpcReliable, vec![0; MAX_MESSAGE_BYTES + 1].into()).now_or_never();
    assert_eq!(refused, Some(Err(LinkError::TooLarge { size: MAX_MESSAGE_BYTES + 1, limit: MAX_MESSAGE_BYTES })));
    ours.echo(&mut theirs, 10).await;
}

/// Both ends send the instant they have the link, and close it the instant they have heard.
pub(crate) async fn greet_at_once(mut a: Actor, mut b: Actor, path: Path) {
    async fn greet(actor: &mut Actor) -> End {
        let end = actor.accept().await;
        for lane in &Lane::ALL[..3] {
            end.send(*lane, pattern(*lane as u8, 50)).await;
        }
        end
    }
    let (dialler, callee) = (a.endpoint.clone(), b.id.clone());
    let (link, mut ours, mut theirs) =
        tokio::join!(dialler.connect(&callee).map(Result::unwrap), greet(&mut a), greet(&mut b));
    assert_eq!((link.path().await, theirs.link.path().await), (path, path));
    for lane in &Lane::ALL[..3] {
        assert_eq!(ours.next(*lane).await.unwrap(), pattern(*lane as u8, 50));
        assert_eq!(theirs.next(*lane).await.unwrap(), pattern(*lane as u8, 50));
    }
    ours.link.close("done");
    for lane in Lane::ALL {
        assert_eq!((ours.next(lane).await, theirs.next(lane).await), (None, None));
    }
}

#[tokio::test]
async fn what_is_sent_the_instant_a_link_opens_is_delivered_once() {
    use futures_util::StreamExt;
    let realm = Realm::new();
    let rounds = futures_util::stream::iter(0..200).for_each_concurrent(4, |round| {
        let (first, second) = (realm.actor(), realm.actor());
        let (a, b) = if round % 2 == 0 { (first, second) } else { (second, first) };
        greet_at_once(a, b, Path::Direct)
    });
    rounds.await;
}

/// Sends until `send` has been stuck for a while, and returns how many messages it took.
pub(crate) async fn send_until_stuck(end: &End, lane: Lane, len: usize, at_most_bytes: usize) -> usize {
    let mut sent = 0;
    while timeout(Duration::from_secs(2), end.link.send(lane, pattern(sent as u8, len))).await.is_ok() {
        sent += 1;
        assert!(sent * len <= at_most_bytes, "the sender was never slowed");
    }
    sent
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_reader_slows_its_own_lane_only_and_loses_nothing() {
    for len in [60_000, 500] {
        let (_actors, mut ours, mut theirs) = linked_pair().await;
        let sent = send_until_stuck(&ours, Lane::StreamReliable, len, 8 << 20).await;
        ours.echo(&mut theirs, 100_000).await;

        let last = tokio::spawn(async move { ours.send(Lane::StreamReliable, Bytes::from("last")).await });
        for index in 0..sent {
            assert!(theirs.next(Lane::StreamReliable).await.unwrap() == pattern(index as u8, len));
        }
        assert_eq!(theirs.next(Lane::StreamReliable).await.unwrap(), "last", "a cancelled send must leave nothing");
        last.await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_message_does_not_hold_up_another_lane() {
    let (_actors, mut ours, mut theirs) = linked_pair().await;
    ours.send(Lane::StreamReliable, pattern(0, MAX_MESSAGE_BYTES)).await;
    for _ in 0..3 {
        ours.echo(&mut theirs, 10).await;
    }
    assert!(theirs.lanes[Lane::StreamReliable as usize].is_empty());
}

#[tokio::test]
async fn closing_delivers_what_was_accepted_and_says_why() {
    let ([a, b], ours, mut theirs) = linked_pair().await;
    for index in 0..1000 {
        ours.send(Lane::RpcReliable, pattern(index as u8, 20)).await;
    }
    a.endpoint.disconnect(&b.id, "revoked\n");
    assert_eq!(ours.link.send(Lane::RpcSignal, Bytes::new()).await, Err(LinkError::Closed("revoked\n".into())));
    assert_eq!(soon(theirs.link.closed()).await, LinkError::Closed("the peer said: revoked\\n".into()));
    for index in 0..1000 {
        assert_eq!(theirs.next(Lane::RpcReliable).await.unwrap(), pattern(index as u8, 20));
    }
    assert_eq!(theirs.next(Lane::RpcReliable).await, None);
    assert_eq!((a.endpoint.linked_peers(), b.endpoint.linked_peers()), (vec![], vec![]));
}

#[tokio::test]
async fn two_endpoints_that_close_at_once_both_deliver() {
    let ([a, b], mut ours, mut theirs) = linked_pair().await;
    ours.send(Lane::RpcReliable, pattern(1, 100_000)).await;
    theirs.send(Lane::RpcReliable, pattern(2, 10)).await;
    tokio::join!(a.endpoint.close(), b.endpoint.close());
    assert_eq!(theirs.next(Lane::RpcReliable).await.unwrap(), pattern(1, 100_000));
    assert_eq!(ours.next(Lane::RpcReliable).await.unwrap(), pattern(2, 10));
    assert!(matches!(a.fail_to_dial(&b.id).await, LinkError::Closed(_)));
}
