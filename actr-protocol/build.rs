//! Generates the wire types.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut compiler = troupe_proto::compiler();
    compiler.open_files(troupe_proto::ACTR_FILES)?;
    let mut config = prost_build::Config::new();
    config.bytes(["."]).btree_map(["."]);
    // These hold secrets or read better as text, and have a `Debug` of their own.
    config.skip_debug([
        ".actr.ActrId",
        ".actr.ActrType",
        ".actr.AIdCredential",
        ".actr.TurnCredential",
        ".actr.RegisterResponse.RegisterOk",
        ".actr.RenewCredentialRequest",
    ]);
    for ordered in [".actr.Realm", ".actr.ActrType", ".actr.ActrId"] {
        config.message_attribute(ordered, "#[derive(PartialOrd, Ord)]");
    }
    config.compile_fds(compiler.file_descriptor_set())?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
