fn main() -> Result<(), troupe_codegen::Error> {
    troupe_codegen::Schema::built_in("troupe/prover.proto")?.generate()?;
    troupe_codegen::Schema::built_in("troupe/worker.proto")?.generate()
}
