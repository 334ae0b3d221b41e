//! Every .proto file of Troupe, and a compiler that needs no protoc.
