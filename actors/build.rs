//! Generates the frames of hosted programs.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut compiler = troupe_proto::compiler();
    let files = compiler.open_file("troupe/host.proto")?.file_descriptor_set();
    prost_build::Config::new().bytes(["."]).extern_path(".actr", "::troupe_protocol::wire::actr").compile_fds(files)?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
