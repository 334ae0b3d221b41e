//! Pulls from a registry that the test runs on loopback.

use std::fs;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use troupe_sandbox::{Image, PullError};

use crate::harness::{Home, output, processes_with, until};
use crate::podman::Podman;

struct Registry {
    _server: Child,
    host: String,
    image_id: String,
}

impl Registry {
    async fn start(podman: &Podman) -> Self {
        let mut server = Command::new("/usr/bin/python3");
        server.args(["-c", include_str!("registry.py")]).arg(podman.busybox_archive()).current_dir(podman.path());
        let mut server = server.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let line = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
        let (host, image_id) = line.split_once(' ').unwrap();
        fs::write(podman.path().join("registries.conf"), format!("[[registry]]\nlocation='{host}'\ninsecure=true"))
            .unwrap();
        Self { _server: server, host: host.into(), image_id: image_id.into() }
    }

    fn image(&self, name: &str) -> Image {
        format!("{}/{name}", self.host).parse().unwrap()
    }
}

fn requests(podman: &Podman) -> String {
    fs::read_to_string(podman.path().join("requests")).unwrap_or_default()
}

#[tokio::test]
#[ignore = "needs Podman, busybox and python3; run scripts/test"]
async fn an_image_is_pulled_once_and_runs() {
    let podman = Podman::new();
    let (registry, sandbox) = (Registry::start(&podman).await, podman.sandbox().await);
    let image = registry.image("public");
    assert_eq!(sandbox.pull(&image).await.unwrap(), registry.image_id);
    let before = requests(&podman);
    assert_eq!(sandbox.pull(&image).await.unwrap(), registry.image_id);
    assert_eq!(output(&sandbox, Home::new().program(&["cat", "/app/file"]).image(image)).await, "from the image\n");
    assert_eq!(requests(&podman), before);

    let error = sandbox.pull(&registry.image("missing")).await.unwrap_err();
    assert!(matches!(&error, PullError::Registry { cause, .. } if cause.contains("manifest unknown")), "{error}");
}

#[tokio::test]
#[ignore = "needs Podman, busybox and python3; run scripts/test"]
async fn the_providers_logins_are_not_used() {
    let podman = Podman::new();
    let (registry, sandbox) = (Registry::start(&podman).await, podman.sandbox().await);
    let (image, login) = (registry.image("private"), format!(r#"{{"{}": {{"auth": "dGVzdDp0ZXN0"}}}}"#, registry.host));
    for file in ["run/containers/auth.json", "home/.config/containers/auth.json", "home/.docker/config.json"] {
        let file = podman.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, format!(r#"{{"auths": {login}}}"#)).unwrap();
    }
    fs::write(podman.path().join("home/.dockercfg"), login).unwrap();

    assert!(matches!(sandbox.pull(&image).await, Err(PullError::Registry { .. })));
    assert!(!requests(&podman).contains("dGVzdDp0ZXN0"), "{}", requests(&podman));
    podman.run(&["pull", &image.to_string()]);
    assert!(requests(&podman).contains("dGVzdDp0ZXN0"), "the provider's own pull logs in");
}

#[tokio::test]
#[ignore = "needs Podman, busybox and python3; run scripts/test"]
async fn dropping_a_pull_stops_it() {
    let podman = Podman::new();
    let (registry, sandbox) = (Registry::start(&podman).await, podman.sandbox().await);
    let image = registry.image("stalled");
    tokio::select! {
        result = sandbox.pull(&image) => panic!("{result:?}"),
        () = until(|| requests(&podman).contains("stalling")) => {}
    }
    until(|| processes_with(&image.to_string()) == 0).await;
    let mut left = fs::read_dir(podman.path().join("downloads")).unwrap();
    assert!(left.next().is_none(), "the pieces are deleted");
}
