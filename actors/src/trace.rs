//! W3C trace context, carried from a handler's call into the calls that it makes.

const MAX_TRACESTATE_BYTES: usize = 512;

tokio::task_local! {
    static CURRENT: TraceContext;
}

/// A place in a distributed trace. Calls made inside a handler, or inside [`TraceContext::scope`], carry it on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TraceContext {
    trace_id: u128,
    parent_id: u64,
    flags: u8,
    state: Option<String>,
}

impl TraceContext {
    /// `None` for an invalid `traceparent`, which the standard says to ignore.
    pub fn parse(traceparent: &str, tracestate: Option<&str>) -> Option<Self> {
        let mut parts = traceparent.trim().split('-');
        let mut field = |digits: usize| {
            let is_hex = |part: &&str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
            u128::from_str_radix(parts.next().filter(|part| part.len() == digits).filter(is_hex)?, 16).ok()
        };
        let (version, trace_id, parent_id, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
        // Later versions may add fields.
        let well_formed = version != 0xff && (version > 0 || parts.next().is_none());
        let state = tracestate.filter(|state| {
            state.len() <= MAX_TRACESTATE_BYTES && state.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        });
        (well_formed && trace_id != 0 && parent_id != 0).then(|| Self {
            trace_id,
            parent_id: parent_id as u64,
            flags: flags as u8,
            state: state.map(str::to_owned),
        })
    }

    /// The context of the running handler or scope.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    /// Runs `work` so that its calls belong to this trace. Tasks that it spawns need a scope of their own.
    pub async fn scope<F: Future>(self, work: F) -> F::Output {
        CURRENT.scope(self, work).await
    }

    /// The trace's id, as 32 hex digits.
    pub fn trace_id(&self) -> String {
        format!("{:032x}", self.trace_id)
    }

    pub fn traceparent(&self) -> String {
        format!("00-{:032x}-{:016x}-{:02x}", self.trace_id, self.parent_id, self.flags)
    }

    pub fn tracestate(&self) -> Option<&str> {
        self.state.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PARENT: &str = "00-0000000000000000000000000000beef-00000000000000aa-01";

    #[test]
    fn a_valid_header_round_trips() {
        let context = TraceContext::parse(PARENT, Some("a=b")).unwrap();
        assert_eq!((context.traceparent().as_str(), context.tracestate()), (PARENT, Some("a=b")));
        assert!(TraceContext::parse(&format!("01{}-more", &PARENT[2..]), None).is_some());
    }

    #[test]
    fn invalid_headers_are_ignored() {
        let edits = [("beef", "0000"), ("beef", "BEEF"), ("aa", "00"), ("00-0000", "ff-0000"), ("-01", "-01-x")];
        for (from, to) in edits {
            assert_eq!(TraceContext::parse(&PARENT.replacen(from, to, 1), None), None, "{from} as {to}");
        }
        assert_eq!(TraceContext::parse(PARENT, Some("a\nb")).unwrap().tracestate(), None);
    }
}
