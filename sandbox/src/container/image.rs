//! The name of an OCI image.

use std::fmt;
use std::str::FromStr;

const DEFAULT_REGISTRY: &str = "docker.io";
/// The engines' limits on a repository's name, registry included, and on a tag.
const LONGEST_NAME: usize = 255;
const LONGEST_TAG: usize = 128;
/// Podman reads `NAME:...` with one of these as a way to reach local files or daemons, not as a host and a port.
const TRANSPORTS: [&str; 11] = [
    "atomic",
    "containers-storage",
    "dir",
    "docker",
    "docker-archive",
    "docker-daemon",
    "oci",
    "oci-archive",
    "ostree",
    "sif",
    "tarball",
];

/// A reference to an image in a registry, in its full form: `python` is `docker.io/library/python:latest`.
///
/// It begins with a letter, a digit or `[`, and always names its registry, so an engine cannot take it for an option,
/// a local path or an alias.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Image {
    repository: String,
    /// `:tag`, `@digest` or both.
    version: String,
}

/// The text is not a reference to an image.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{text:?} does not name an image: {problem}; write it like `python:3.12` or `ghcr.io/owner/name:tag`")]
pub struct InvalidImage {
    text: String,
    problem: &'static str,
}

impl Image {
    /// The registry's host, in lower case, with its port if one was given.
    pub fn registry(&self) -> &str {
        self.repository.split('/').next().unwrap_or_default()
    }

    /// The registry and the path, with no tag or digest.
    pub fn repository(&self) -> &str {
        &self.repository
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let require = |holds: bool, problem| if holds { Ok(()) } else { Err(problem) };
        let (rest, digest) = text.split_once('@').map_or((text, None), |(rest, digest)| (rest, Some(digest)));
        let tagged = rest.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
        let (name, tag) = tagged.map_or((rest, None), |(name, tag)| (name, Some(tag)));
        let is_host = |first: &str| first == "localhost" || first.contains(['.', ':']) || first != first.to_lowercase();
        let (registry, path) =
            name.split_once('/').filter(|(first, _)| is_host(first)).unwrap_or((DEFAULT_REGISTRY, name));
        let registry = registry.to_ascii_lowercase();
        let registry = if registry == "index.docker.io" { DEFAULT_REGISTRY } else { &registry };

        let is_transport = registry.split_once(':').is_some_and(|(host, _)| TRANSPORTS.contains(&host));
        require(!is_transport, "only images in a registry can be used")?;
        require(is_registry(registry), "its registry is not a host name with an optional port")?;
        require(
            path.split('/').all(is_component),
            "its name must be lower-case letters and digits, joined by . _ - /",
        )?;
        require(!is_hex(name, 64), "it is an image's id, which means nothing on another machine")?;
        require(tag.is_none_or(is_tag), "its tag must be 1 to 128 letters, digits and _ . -, with no . or - first")?;
        require(digest.is_none_or(is_digest), "its digest must be `sha256:` and 64 lower-case hex digits")?;

        let library = if registry == DEFAULT_REGISTRY && !path.contains('/') { "library/" } else { "" };
        let repository = format!("{registry}/{library}{path}");
        require(repository.len() <= LONGEST_NAME, "its name is longer than 255 characters")?;
        let tag = tag.or(digest.is_none().then_some("latest")).map(|tag| format!(":{tag}"));
        let version = tag.into_iter().chain(digest.map(|digest| format!("@{digest}"))).collect();
        Ok(Self { repository, version })
    }

    /// As an engine is given it. A digest decides alone, and some versions of Podman refuse a tag beside one.
    pub(super) fn for_engine(&self) -> String {
        format!("{}{}", self.repository, &self.version[self.version.find('@').unwrap_or(0)..])
    }
}

impl FromStr for Image {
    type Err = InvalidImage;

    fn from_str(text: &str) -> Result<Self, InvalidImage> {
        Self::parse(text).map_err(|problem| InvalidImage { text: text.chars().take(LONGEST_NAME).collect(), problem })
    }
}

impl fmt::Display for Image {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}{}", self.repository, self.version)
    }
}

fn is_registry(text: &str) -> bool {
    let with_port = text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
    let (host, port) = with_port.map_or((text, None), |(host, port)| (host, Some(port)));
    let is_label = |label: &str| {
        label.split('-').all(|part| part.bytes().all(|byte| byte.is_ascii_alphanumeric()))
            && !(label.is_empty() || label.starts_with('-') || label.ends_with('-'))
    };
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        // One plain word would be read back as a user of the default registry.
        None => host.split('.').all(is_label) && (port.is_some() || host.contains('.') || host == "localhost"),
    };
    is_host && port.is_none_or(|port| !port.starts_with('+') && port.parse::<u16>().is_ok())
}

fn is_component(text: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit();
    let is_separator = |run: &str| matches!(run, "." | "_" | "__") || run.bytes().all(|byte| byte == b'-');
    text.starts_with(is_plain) && text.ends_with(is_plain) && text.split(is_plain).all(is_separator)
}

fn is_tag(text: &str) -> bool {
    (1..=LONGEST_TAG).contains(&text.len())
        && !text.starts_with(['.', '-'])
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
}

fn is_digest(text: &str) -> bool {
    text.strip_prefix("sha256:").is_some_and(|hex| is_hex(hex, 64))
}

pub(super) fn is_hex(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}
