//! How large a package may be.

/// Of all files, once unpacked. They are streamed, so this bounds disk and time, not memory. It also keeps an archive
/// within the plain ZIP format.
pub const MAX_PACKAGE_BYTES: u64 = 2 << 30;
/// With paths of ordinary length, their list fits in a manifest.
pub const MAX_FILES: usize = 2000;
/// A manifest goes to the server with each registration.
pub const MAX_MANIFEST_BYTES: usize = 256 << 10;
/// Of all `.proto` files, which are held in memory.
pub const MAX_PROTO_BYTES: u64 = 1 << 20;
/// Leaves room for the folder that a package is unpacked in, within any system's limit on a path.
pub const MAX_PATH_BYTES: usize = 255;
/// How many times its own size a compressed package may unpack to. Programs and text reach 10; a bomb reaches 1,000.
pub const MAX_INFLATION: u64 = 100;
/// A package that unpacks to no more than this is harmless, however well it is compressed.
pub const HARMLESS_BYTES: u64 = 16 << 20;
