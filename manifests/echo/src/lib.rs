//! The messages, trait and client of `proto/echo.proto`. The programs that use them are in `examples/`.

troupe_actors::include_proto!("echo");
