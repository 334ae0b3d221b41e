//! Turns a `.proto` service into a trait to implement and a typed client. It needs no `protoc`.
//!
//! In `build.rs`:
//!
//! ```no_run
//! fn main() -> Result<(), troupe_codegen::Error> {
//!     troupe_codegen::compile("proto/echo.proto")
//! }
//! ```
//!
//! For `service Echo` in `package echo`, `troupe_actors::include_proto!("echo")` then brings in the messages, the
//! trait `Echo`, the function `echo_service` and the client `EchoClient`.

mod emit;
mod schema;

use std::path::{Path, PathBuf};
use std::{fmt, io};

#[doc(hidden)]
pub use emit::Options;
pub use schema::Schema;

/// Why a schema cannot be read or turned into code.
#[derive(thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Reads as a sentence, since this is what a build script that returns the error prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error {
    fn file(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

/// Generates the code for one file and what it imports, which is looked for in the file's own folder.
pub fn compile(proto: impl AsRef<Path>) -> Result<(), Error> {
    Schema::read(&[proto], &[])?.generate()
}

impl Schema {
    /// Writes one Rust file for each package into the build script's `OUT_DIR`.
    pub fn generate(&self) -> Result<(), Error> {
        let out_dir = std::env::var_os("OUT_DIR").ok_or_else(|| Error("no OUT_DIR; call this from build.rs".into()))?;
        for path in &self.paths {
            println!("cargo::rerun-if-changed={}", path.display());
        }
        self.generate_in(&PathBuf::from(out_dir))
    }

    fn generate_in(&self, out_dir: &Path) -> Result<(), Error> {
        let failed = |error: io::Error| Error::file(out_dir, error);
        let pool = self.descriptors();
        emit::check(&self.methods())?;
        let spec_file = format!("{}.spec", self.fingerprint().replace(':', "-"));
        std::fs::write(out_dir.join(&spec_file), prost::Message::encode_to_vec(&self.spec)).map_err(failed)?;
        let emitter = emit::Emitter { pool: pool.clone(), spec_file, fingerprint: self.fingerprint().to_owned() };
        let mut files = self.with_comments.clone();
        files.file.retain(|file| !file.name().starts_with("google/protobuf/") && file.name() != "actr/options.proto");
        prost_build::Config::new()
            .out_dir(out_dir)
            .bytes(["."])
            .prost_path("::troupe_actors::prost")
            .prost_types_path("::troupe_actors::prost_types")
            .service_generator(Box::new(emitter))
            .compile_fds(files)
            .map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn generate(files: &[(&str, &[u8])]) -> Result<String, Error> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        Schema::read(&[folder.path().join(files[0].0)], &[])?.generate_in(folder.path())?;
        Ok(std::fs::read_to_string(folder.path().join("shop.rs")).unwrap())
    }

    const SHOP: &str = r#"syntax = "proto3";
        package shop;
        import "actr/options.proto";
        import "google/protobuf/empty.proto";
        import "item.proto";
        service Till {
          // Looks up a price.
          rpc Price(Item) returns (Item) { option idempotency_level = NO_SIDE_EFFECTS; }
          rpc Type(Item) returns (google.protobuf.Empty) { option (actr.payload_type) = RPC_SIGNAL; }
        }"#;
    const ITEM: (&str, &[u8]) = ("item.proto", b"syntax = \"proto3\"; package shop; message Item { bytes code = 1; }");

    #[test]
    fn options_comments_and_imports_reach_the_code() {
        let code = generate(&[("shop.proto", SHOP.as_bytes()), ITEM]).unwrap();
        let compact: String = code.split_whitespace().collect();
        assert!(compact.contains(r#"Method::new("shop.Till.Price").idempotent()"#), "{code}");
        assert!(compact.contains(r#"Method::new("shop.Till.Type").lane(::troupe_actors::Lane::RpcSignal)"#), "{code}");
        assert!(code.contains("/// Looks up a price.") && code.contains("fn r#type"), "{code}");
    }

    #[test]
    fn files_as_editors_save_them_give_the_same_code() {
        let clean = generate(&[("shop.proto", SHOP.as_bytes()), ITEM]).unwrap();
        let windows = format!("\u{feff}{}", SHOP.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [windows.as_bytes(), &utf16] {
            assert_eq!(generate(&[("shop.proto", saved), ITEM]).unwrap(), clean);
        }
    }

    #[test]
    fn mistakes_are_named() {
        let refusal = |text: &str| generate(&[("shop.proto", text.as_bytes()), ITEM]).unwrap_err().to_string();
        assert!(refusal(&SHOP.replace("item.proto", "absent.proto")).contains("absent.proto"));
        assert!(refusal(&SHOP.replace("Price(Item)", "Price(Itme)")).contains("shop.proto:8"));
        assert!(refusal(&SHOP.replace("RPC_SIGNAL", "MEDIA_RTP")).contains("shop.Till.Type"));
        assert!(refusal(&SHOP.replace("rpc Price", "rpc New")).contains("rename"));
    }
}
