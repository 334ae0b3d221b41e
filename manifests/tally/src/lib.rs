//! The messages, trait and client of `proto/tally.proto`. The programs that use them are in `examples/`.

troupe_actors::include_proto!("tally");
