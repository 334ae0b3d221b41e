//! Everything that one actor can send to another.

use crate::orders::{ECHO, Event, FAIL, FAILURE_TEXT, Lane, Order};
use crate::passed;
use crate::peer::Peer;

const TIMED_OUT: u32 = 10002;
const UNKNOWN_ROUTE: u32 = 10006;

/// Counts upwards, so that no two fragments are alike.
fn payload(first: u64, bytes: usize) -> String {
    (first..).flat_map(|number| format!("{number},").into_bytes()).take(bytes).map(char::from).collect()
}

pub(crate) fn both_ways(first: &mut Peer, second: &mut Peer) {
    one_way(first, second);
    one_way(second, first);
}

pub(crate) fn one_way(from: &mut Peer, to: &mut Peer) {
    let way = format!("{} to {}", from.name, to.name);

    for lane in [Lane::RpcReliable, Lane::RpcSignal] {
        for request in ["hello", ""] {
            assert_eq!(from.call(&to.id, lane, ECHO, request).unwrap(), request, "{way} on {lane:?}");
        }
    }
    passed!("{way}: small and empty calls, on both RPC lanes");

    let large = payload(0, 1 << 20);
    assert!(from.call(&to.id, Lane::RpcReliable, ECHO, &large).unwrap() == large, "{way}: the reply differs");
    passed!("{way}: a call of 1 MiB, in fragments");

    for code in 10001..=10010 {
        let failure = from.call(&to.id, Lane::RpcReliable, FAIL, &code.to_string()).unwrap_err();
        assert_eq!(failure.code, code, "{way}: {failure:?}");
        // actr's timeout error has no text.
        assert!(code == TIMED_OUT || failure.message.contains(FAILURE_TEXT), "{way}: {failure:?}");
    }
    assert_eq!(from.call(&to.id, Lane::RpcReliable, "interop.Echo.Absent", "").unwrap_err().code, UNKNOWN_ROUTE);
    passed!("{way}: errors 10001 to 10010, with their codes and text");

    from.order(Order::Tell { to: to.id.clone(), payload: "a note".into() }).unwrap();
    assert_eq!(to.event(), Event::Told { from: from.id.clone(), payload: "a note".into() });
    passed!("{way}: a tell");

    // More than the 64 that a stream queues, and the first in fragments.
    let sizes = [200_000].into_iter().chain([1000; 99]);
    chunks(from, to, Lane::StreamReliable, sizes);
    passed!("{way}: 100 chunks in order, on the reliable lane");

    // One at a time, since this lane may drop or reorder those in a burst.
    for size in [1, 1000, 10_000] {
        chunks(from, to, Lane::StreamLatencyFirst, [size]);
    }
    passed!("{way}: chunks on the latency-first lane");
}

fn chunks(from: &mut Peer, to: &mut Peer, lane: Lane, sizes: impl IntoIterator<Item = usize>) {
    let sent: Vec<_> = (1..).zip(sizes).map(|(sequence, size)| (sequence, payload(sequence, size))).collect();
    for (sequence, payload) in sent.iter().cloned() {
        from.order(Order::Chunk { to: to.id.clone(), lane, sequence, payload }).unwrap();
    }
    for (sequence, payload) in sent {
        let expected = Event::Chunk { from: from.id.clone(), sequence, payload };
        assert!(to.event() == expected, "chunk {sequence} from {} on {lane:?} differs", from.name);
    }
}
