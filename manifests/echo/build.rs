fn main() -> Result<(), troupe_codegen::Error> {
    troupe_codegen::compile("proto/echo.proto")
}
