//! actr's four channels.

/// One of a link's four independent queues.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Calls, and every response.
    RpcReliable,
    /// Calls that should not wait behind others.
    RpcSignal,
    StreamReliable,
    /// Unordered, and given up after three retransmissions.
    StreamLatencyFirst,
}

impl Lane {
    /// In the order of actr's `PayloadType`, which is also that of [`Inbox::into_lanes`](crate::Inbox::into_lanes).
    pub const ALL: [Self; 4] = [Self::RpcReliable, Self::RpcSignal, Self::StreamReliable, Self::StreamLatencyFirst];

    pub(crate) fn index(self) -> usize {
        self as usize
    }

    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }

    pub(crate) fn label(self) -> &'static str {
        ["RPC_RELIABLE", "RPC_SIGNAL", "STREAM_RELIABLE", "STREAM_LATENCY_FIRST"][self.index()]
    }

    pub(crate) fn from_label(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|lane| lane.label() == label)
    }

    pub(crate) fn is_reliable(self) -> bool {
        self != Self::StreamLatencyFirst
    }
}
