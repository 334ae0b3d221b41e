//! Which machines a package runs on, as a Rust target triple.

/// The target of a script.
pub const ANY: &str = "any";
/// This machine's own target.
pub const HOST: &str = env!("TROUPE_BUILT_FOR");

const MAX_BYTES: usize = 64;
/// `android` comes first because its triples name `linux` too.
const SYSTEMS: [&str; 8] = ["android", "linux", "darwin", "windows", "freebsd", "netbsd", "openbsd", "illumos"];

/// Whether `target` is [`ANY`], or has this machine's architecture and system. The C library is not compared.
pub fn runs_here(target: &str) -> bool {
    runs_on(target, HOST)
}

fn runs_on(target: &str, host: &str) -> bool {
    let system = |triple: &str| SYSTEMS.into_iter().find(|name| triple.split('-').any(|part| part.starts_with(name)));
    let same_architecture = target.split('-').next() == host.split('-').next();
    target == ANY || target == host || same_architecture && system(target).is_some() && system(target) == system(host)
}

pub(crate) fn check(target: &str) -> Result<(), String> {
    let is_plain = target.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_plain && target.len() <= MAX_BYTES && (target == ANY || target.contains('-')) {
        return Ok(());
    }
    Err(format!("a target is `{ANY}`, or a triple such as {HOST}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn architecture_and_system_must_match() {
        let host = "x86_64-unknown-linux-gnu";
        for target in [ANY, host, "x86_64-unknown-linux-musl"] {
            assert!(runs_on(target, host), "{target}");
        }
        for target in ["aarch64-unknown-linux-gnu", "x86_64-apple-darwin", "x86_64-linux-android", "x86_64", ""] {
            assert!(!runs_on(target, host), "{target}");
        }
        assert!(runs_here(HOST) && !runs_here("wasm32-wasip2"));
    }
}
