//! Descriptors, tasks and memory, each test alone in a process of its own.

use std::time::Duration;

use futures_util::StreamExt;
use tokio::runtime::Handle;
use troupe_transport::Lane;

use crate::harness::{Realm, linked_pair, pattern, soon};

const MARK: &str = "TROUPE_TEST_IS_ALONE";

/// Runs `body` in a new process that does nothing else.
fn alone(body: impl Future<Output = ()>) {
    if std::env::var_os(MARK).is_some() {
        return tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap()
            .block_on(body);
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output =
        child.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env(MARK, "1").output().unwrap();
    let said = format!("{}{}", String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    println!("{said}");
    assert!(output.status.success() && said.contains("1 passed"));
}

fn descriptors_and_tasks() -> (usize, usize) {
    (std::fs::read_dir("/proc/self/fd").unwrap().count(), Handle::current().metrics().num_alive_tasks())
}

fn megabytes(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() / 1000
}

async fn settles_at(expected: (usize, usize)) {
    for _ in 0..1200 {
        let (descriptors, tasks) = descriptors_and_tasks();
        if descriptors <= expected.0 && tasks <= expected.1 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("descriptors and tasks stay at {:?}, up from {expected:?}", descriptors_and_tasks());
}

#[test]
fn five_hundred_visitors_leave_nothing_behind_though_half_vanish() {
    alone(async {
        let (realm, before) = (Realm::new(), descriptors_and_tasks());
        let mut host = realm.plan().start_with(|config| config.link_timeout(Duration::from_secs(3)));
        let (idle, mut resident) = (descriptors_and_tasks(), Vec::new());
        for _ in 0..4 {
            for visit in 0..125 {
                let mut visitor = realm.actor();
                let (mut ours, mut theirs) = visitor.dial(&mut host).await;
                ours.echo(&mut theirs, 100).await;
                if visit % 2 == 0 {
                    visitor.endpoint.close().await;
                }
            }
            settles_at(idle).await;
            assert_eq!(host.endpoint.linked_peers(), []);
            resident.push(megabytes("VmRSS"));
        }
        println!("resident after each quarter: {resident:?} MB");
        // A leak of whole links would add 25 MB in each quarter.
        assert!(resident[3] <= resident[0].max(resident[1]) + 20);
        drop(host);
        settles_at(before).await;
    });
}

/// `TROUPE_TEST_MEGABYTES` sets a size other than the default, which is a few times what may be buffered.
#[test]
fn a_long_transfer_holds_little_memory() {
    alone(async {
        let total: usize = std::env::var("TROUPE_TEST_MEGABYTES").map_or(64, |size| size.parse().unwrap());
        let (_actors, ours, mut theirs) = linked_pair().await;
        let (before, chunks) = (megabytes("VmRSS"), total * 4);
        let send = |index| ours.send(Lane::StreamReliable, pattern(index as u8, 250_000));
        let receiving = async {
            for index in 0..chunks {
                assert!(soon(theirs.next(Lane::StreamReliable)).await.unwrap() == pattern(index as u8, 250_000));
            }
        };
        tokio::join!(futures_util::stream::iter(0..chunks).for_each(send), receiving);
        println!("resident: {before} MB before, {} MB at the peak", megabytes("VmHWM"));
        assert!(megabytes("VmHWM") < before + 40);
    });
}
