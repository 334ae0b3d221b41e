//! The cache of inputs, compression, and transfers that break.

use std::io::Write;

use rand::{Rng, SeedableRng};
use rustix::process::Signal;
use sha2::{Digest, Sha256};

use super::Stage;
use crate::harness::{Home, eventually};

/// Writes megabytes that do not compress, and returns their SHA-256 as `sha256sum` prints it for stdin.
pub(crate) fn write_noise(home: &Home, name: &str, megabytes: usize) -> String {
    let (mut file, mut hasher, mut block) =
        (std::fs::File::create(home.path(name)).unwrap(), Sha256::new(), vec![0; 1_000_000]);
    rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut block);
    for index in 0..megabytes {
        block[..8].copy_from_slice(&index.to_be_bytes());
        file.write_all(&block).unwrap();
        hasher.update(&block);
    }
    format!("{}  -\n", hex::encode(hasher.finalize()))
}

pub(super) fn cached_bytes(provider: &Home) -> u64 {
    let files = std::fs::read_dir(provider.state().join("workers/atlas/cache-v1")).unwrap().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|about| about.len()).sum()
}

#[test]
fn a_file_is_sent_once_by_each_member_and_compressed_if_that_helps() {
    let stage = Stage::new("");
    let (client, other) = (&stage.client, &stage.network.admin);
    let sent = |home: &Home, flags: &str| {
        let result = home
            .json(&format!("job run {flags} -- sh -c cat * 2>/dev/null | sha256sum > out/sum; echo changed > model"));
        (result["sent_bytes"].as_u64().unwrap(), home.read("out/sum"))
    };
    let sum = write_noise(client, "model", 3);
    write_noise(other, "model", 3);
    assert_eq!(sent(client, "-i model"), (3_000_000, sum.clone()));
    assert_eq!(sent(client, "-i model"), (0, sum.clone()));
    assert_eq!(sent(other, "-i model"), (3_000_000, sum));

    let text = "a line of text\n".repeat(200_000);
    client.write("text", &text);
    let (bytes, sum) = sent(client, "-i text");
    assert!((1..30_000).contains(&bytes) && sum.starts_with(&hex::encode(Sha256::digest(text))), "{bytes}");
}

#[test]
fn the_cache_keeps_to_its_size() {
    let Stage { client, provider, .. } = &Stage::new("--cache-size 5MB");
    for megabytes in [2, 3, 4, 9] {
        let sum = write_noise(client, "model", megabytes);
        assert_eq!(client.run("job run -i model -- sh -c sha256sum < model").ok().stdout, sum);
        assert!(cached_bytes(provider) <= 5_000_000);
    }
    assert_eq!(cached_bytes(provider), 4_000_000);
}

#[test]
fn a_transfer_that_was_killed_goes_on_where_it_stopped() {
    let Stage { client, provider, .. } = &Stage::new("--max-bandwidth 2MB/s");
    let (sum, line) =
        (write_noise(client, "model", 14), "job run --json --id a -i model -- sh -c sha256sum < model > out/sum");
    let mut first = client.start(line);
    eventually("some has come", || (cached_bytes(provider) > 2_000_000).then_some(()));
    first.end_with(Signal::KILL);

    let sent = client.run(line).ok().json()["sent_bytes"].as_u64().unwrap();
    assert!((1..12_000_000).contains(&sent), "{sent}");
    assert_eq!(client.read("out/sum"), sum);
}
