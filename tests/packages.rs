//! Keys, packages and manufacturers, from the command line.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use troupe_bundle::Package;
use troupe_protocol::SecretKey;
use troupe_protocol::wire::actr::RegisterRequest;
use troupe_uplink::{Credentials, Enrolment, SignedManifest};

use crate::harness::{Home, Network, Process};

const MANIFEST: &str = r#"edition = 1
[package]
manufacturer = "acme"
name = "Hello"
version = "1.0.0"
resources = ["data"]
[binary]
path = "hello.sh"
"#;
const PACKAGE: &str = "dist/acme-Hello-1.0.0-any.actr";
const PUBLIC_KEY: &str = "troupe-home/manufacturer-key.public.json";

fn with_project(home: Home) -> Home {
    home.write("manifest.toml", MANIFEST);
    home.write("hello.sh", "#!/bin/sh\ncat \"$(dirname \"$0\")/data/greeting\"\n");
    home.write("data/greeting", "hello there");
    home
}

#[test]
fn a_project_is_packed_inspected_verified_and_unpacked() {
    let home = with_project(Home::new());
    home.run("pack").exited(1).saying("troupe keygen");
    let key = home.run("--json keygen").ok().saying("troupe pack").json();
    let private = home.read(key["private_key_file"].as_str().unwrap());
    assert_eq!(fs::metadata(key["private_key_file"].as_str().unwrap()).unwrap().permissions().mode() & 0o777, 0o600);
    home.run("keygen").exited(1).saying("never overwritten");
    assert_eq!(home.read(key["private_key_file"].as_str().unwrap()), private);

    assert_eq!(home.run("pack").ok().stdout, format!("{PACKAGE}\n"));
    let elsewhere = "umask 077; mkdir copy; cp -r data hello.sh manifest.toml copy; TZ=Asia/Tokyo $TROUPE pack copy";
    Process::start(home.command("sh").args(["-c", elsewhere])).finish().ok();
    let mut bytes = fs::read(home.path(PACKAGE)).unwrap();
    assert!(bytes == fs::read(home.path("copy").join(PACKAGE)).unwrap());

    let claims = home.json(&format!("inspect {PACKAGE}"));
    assert_eq!([&claims["type"], &claims["key_id"]], [&json!("acme:Hello:1.0.0"), &key["key_id"]]);
    assert_eq!([&claims["runs_here"], &claims["files"][1]["size"]], [&json!(true), &json!(11)]);
    assert!(home.run(&format!("inspect {PACKAGE}")).ok().stdout.contains("data/greeting"));
    assert_eq!(home.json(&format!("verify {PACKAGE} --key {PUBLIC_KEY}"))["verified"], true);
    let public = troupe_bundle::keys::read_public(home.path(PUBLIC_KEY)).unwrap();
    let program = Package::open(home.path(PACKAGE)).unwrap().verify(&public).unwrap().unpack(home.path("run")).unwrap();
    assert_eq!(Process::start(home.command("sh").arg(program)).finish().ok().stdout, "hello there");

    home.run("keygen --output other.json").ok().saying("troupe pack --key other.json");
    home.run(&format!("verify {PACKAGE} --key other.public.json")).exited(1).saying(key["key_id"].as_str().unwrap());
    let greeting = bytes.windows(11).position(|part| part == b"hello there").unwrap();
    bytes[greeting] = b'j';
    home.write(PACKAGE, bytes);
    let changed = home.run(&format!("--json verify {PACKAGE} --key {PUBLIC_KEY}")).exited(1).saying("data/greeting");
    assert!(changed.json()["error"].is_string());
    home.run("inspect manifest.toml").exited(1).saying("not a ZIP archive");

    fs::remove_file(home.path("hello.sh")).unwrap();
    home.run("pack .").exited(1).saying("manifest.toml:8").saying("build the program first");
}

#[test]
fn a_large_program_is_streamed() {
    let home = with_project(Home::new());
    home.run("keygen").ok();
    File::create(home.path("hello.sh")).unwrap().set_len(500_000_000).unwrap();
    for line in ["pack --output large.actr".to_owned(), format!("verify large.actr --key {PUBLIC_KEY}")] {
        let (mut process, mut peak) = (home.start(&line), 0);
        crate::harness::eventually("it ends", || {
            process.peak_bytes().map(|bytes| peak = bytes).is_none().then_some(())
        });
        process.finish().ok();
        assert!((1..100_000_000).contains(&peak), "{line} took {peak} bytes");
    }
}

#[tokio::test]
async fn a_package_is_published_run_by_another_member_and_revoked() {
    let network = Network::start();
    let (admin, maker, provider) = (&network.admin, with_project(network.member("client")), network.member("actor"));
    let key_id = maker.json("keygen")["key_id"].clone();
    maker.run("pack").ok();
    let publish = format!("publish {PACKAGE}");
    let advice = maker.run(&publish).exited(1).stderr;
    let add = advice.split('`').nth(1).unwrap().strip_prefix("troupe ").unwrap();
    maker.run(add).exited(1).saying("admin");
    assert_eq!(admin.json(add)["key_id"], key_id);
    let published = maker.json(&publish);
    assert_eq!((&maker.json(&publish), admin.json("package list")), (&published, json!([published])));

    let (package, member) = (Package::open(maker.path(PACKAGE)).unwrap(), provider.membership());
    let key = member.server().manufacturer_key("acme", package.manifest().signing_key_id()).await.unwrap();
    let package = package.verify(&key).unwrap();
    let signed = SignedManifest::new(package.manifest_bytes(), package.signature(), package.manifest().target());
    let request = RegisterRequest { actr_type: package.manifest().actr_type().clone(), ..Default::default() };
    let actor = Credentials::register_package(Enrolment::Member(member), SecretKey::generate(), request, signed);
    let actor = actor.await.unwrap();

    maker.write("data/greeting", "hello again");
    maker.run("pack").ok();
    maker.run(&publish).exited(1).saying("new version");
    assert!(admin.json("package revoke acme:Hello:1.0.0")[0]["revoked_at"].is_u64());
    assert!(actor.renew_now().await.unwrap_err().to_string().contains("revoked"));

    let next = maker.json("keygen --output next.json");
    admin.run(&format!("manufacturer rotate acme --key {}", maker.path("next.public.json").display())).ok();
    maker.run(&publish).exited(1).saying("retired");
    maker.run("pack --key next.json").ok();
    maker.run(&publish).exited(1).saying(next["key_id"].as_str().unwrap());
    maker.run(&format!("{publish} --key next.json")).ok();
    admin.run("manufacturer revoke acme").ok();
    assert!(admin.json("manufacturer list")[0]["revoked_at"].is_u64());
    maker.run(&format!("{publish} --key next.json")).exited(1).saying("revoked");
}
