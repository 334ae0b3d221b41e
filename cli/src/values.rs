//! Parsers for the values of flags.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

const LONGEST_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A bare number is seconds. Letter case is ignored, so `10M` is ten minutes and not ten months.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .or_else(|| humantime::parse_duration(&text).ok())
        .filter(|duration| !duration.is_zero() && *duration <= LONGEST_DURATION)
        .ok_or_else(|| "write a time above zero and up to ten years, such as 90s, 10m, 2h or 7d".into())
}

/// A unit is required, since a bare 12 would be taken for bytes by us and for gigabytes by whoever typed it.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let has_unit = text.trim().ends_with(|last: char| last.is_ascii_alphabetic());
    let size = text.trim().parse::<bytesize::ByteSize>().ok().filter(|size| has_unit || size.0 == 0);
    size.map(|size| size.0).ok_or_else(|| "write a size with its unit, such as 12GB or 512MiB".into())
}

pub(crate) fn ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("write a range of ports from 1 to 65535, such as 50000-50100".into()),
    }
}

/// Of a job or a worker.
pub(crate) fn name(text: &str) -> Result<String, troupe_jobs::spec::SpecError> {
    troupe_jobs::spec::check_name(text).map(|()| text.to_owned())
}

pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write an address or a network, such as 10.0.0.0/8".into())
}

/// This machine's name, made fit to name a member or a worker.
pub(crate) fn machine_name() -> String {
    let system = rustix::system::uname();
    let name = system.nodename().to_string_lossy();
    let name = name.split('.').next().unwrap_or_default().trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    let name: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_')).take(64).collect();
    if name.is_empty() { "machine".into() } else { name }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_read_as_people_type_them() {
        for text in ["90", "90s", "1m 30s", "1.5M", " 90 S"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert!(["0", "-1", "soon", "1e300"].iter().all(|text| duration(text).is_err()));
    }

    #[test]
    fn a_size_needs_its_unit() {
        assert_eq!((size("12GB"), size("1.5 gib")), (Ok(12_000_000_000), Ok(3 << 29)));
        assert!(size("12").is_err());
    }

    #[test]
    fn ports_run_upwards_from_one() {
        assert_eq!((ports("5-9"), ports("7")), (Ok(5..=9), Ok(7..=7)));
        assert!(["9-5", "0-5", "5-70000"].iter().all(|text| ports(text).is_err()));
    }
}
