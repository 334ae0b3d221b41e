fn main() -> Result<(), std::env::VarError> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-env=TROUPE_BUILT_FOR={}", std::env::var("TARGET")?);
    Ok(())
}
