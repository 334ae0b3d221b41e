fn main() -> Result<(), troupe_codegen::Error> {
    troupe_codegen::compile("../bench.proto")
}
