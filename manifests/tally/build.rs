fn main() -> Result<(), troupe_codegen::Error> {
    troupe_codegen::compile("proto/tally.proto")
}
