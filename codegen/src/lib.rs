//! Turns a .proto service into an actor trait and a typed client.
