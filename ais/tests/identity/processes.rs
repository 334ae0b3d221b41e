//! Tests that need a process of their own. Each runs itself again as a child, with a folder that they share.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Output;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Signal, getpid, kill_process};
use troupe_ais::{Ais, AisConfig, Listener, Tls};
use troupe_protocol::{Role, SecretKey};
use troupe_uplink::{Error, InviteOptions, Membership, Server};

use crate::database::Database;
use crate::harness::{Site, any_port, client, request, serve, soon};

const FOLDER: &str = "TROUPE_TEST_CHILD_FOLDER";

fn childs_folder() -> Option<PathBuf> {
    std::env::var_os(FOLDER).map(PathBuf::from)
}

async fn run_child(test: &str, folder: &Path) -> Output {
    let mut child = tokio::process::Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", "--nocapture", &format!("processes::{test}")]).kill_on_drop(true);
    child.env(FOLDER, folder).env("SSL_CERT_FILE", folder.join("authority.pem")).env_remove("SSL_CERT_DIR");
    soon("the child ends", child.output()).await.unwrap()
}

#[track_caller]
fn assert_passed(child: &Output) {
    let passed = String::from_utf8_lossy(&child.stdout).contains("1 passed");
    assert!(passed, "{}", String::from_utf8_lossy(&child.stderr));
}

#[tokio::test]
async fn what_was_acknowledged_survives_a_kill() {
    if let Some(folder) = childs_folder() {
        let (tcp, address) = any_port().await;
        let url: url::Url = format!("http://{address}").parse().unwrap();
        let ais = Ais::open(AisConfig::new(&folder, url.clone())).await.unwrap();
        let _serving = serve(&ais, Listener::new(tcp, None));
        let admin = ais.ensure_admin(&folder, url).await.unwrap().admin();
        let invite = admin.invite(InviteOptions::new(Role::Client)).await.unwrap();
        let actor = client(&Membership::join(&invite, "a", &folder.join("a")).await.unwrap()).await;
        std::fs::write(folder.join("id"), actor.id().to_string()).unwrap();
        kill_process(getpid(), Signal::KILL).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(run_child("what_was_acknowledged_survives_a_kill", folder.path()).await.status.signal(), Some(9));
    let ais = Ais::open(AisConfig::new(folder.path(), "http://127.0.0.1".parse().unwrap())).await.unwrap();
    let id = std::fs::read_to_string(folder.path().join("id")).unwrap().parse().unwrap();
    let member = Membership::load(&folder.path().join("a")).unwrap();
    assert_eq!(ais.root(), member.server().root());
    assert_eq!(ais.actor(&id).await.unwrap().unwrap().member, Some(member.member()));
}

#[tokio::test]
async fn a_public_certificate_counts_under_its_name_and_with_the_root_key() {
    let Some(folder) = childs_folder() else {
        let folder = tempfile::tempdir().unwrap();
        let name = "a_public_certificate_counts_under_its_name_and_with_the_root_key";
        return assert_passed(&run_child(name, folder.path()).await);
    };
    let write = |name: &str, label: &str, der: &[u8]| {
        let text = format!("\u{feff}-----BEGIN {label}-----\r\n{}\r\n-----END {label}-----\r\n", STANDARD.encode(der));
        // The system's own reader of authorities takes no byte order mark.
        std::fs::write(folder.join(name), if name == "authority.pem" { &text[3..] } else { &text }).unwrap();
        folder.join(name)
    };
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "Test authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    let other = write("authority.pem", "CERTIFICATE", authority.der());
    let (cert, key) =
        (write("cert.pem", "CERTIFICATE", leaf.der()), write("key.pem", "PRIVATE KEY", key.serialized_der()));
    assert!(Tls::from_pem_files(&key, &cert).unwrap_err().to_string().contains("no certificate"));
    assert!(Tls::from_pem_files(&other, &key).unwrap_err().to_string().contains("not the key"));

    let (tcp, address) = any_port().await;
    let [named, numeric] = ["localhost", "127.0.0.1"].map(|host| format!("https://{host}:{}", address.port()));
    let ais = Ais::open(AisConfig::new(&folder, named.parse().unwrap())).await.unwrap();
    let _serving = serve(&ais, Listener::new(tcp, Some(Tls::from_pem_files(&cert, &key).unwrap())));
    let admin = ais.ensure_admin(&folder, numeric.parse().unwrap()).await.unwrap().admin();
    let invite = admin.invite(InviteOptions::new(Role::Client)).await.unwrap();
    client(&Membership::join(&invite, "a", &folder.join("a")).await.unwrap()).await;
    for (url, root) in [(numeric, ais.root()), (named, SecretKey::generate().public())] {
        assert!(matches!(
            Server::new(url.parse().unwrap(), root).unwrap().health().await,
            Err(Error::Untrusted { .. })
        ));
    }
}

#[tokio::test]
async fn no_secret_reaches_a_log() {
    let Some(folder) = childs_folder() else {
        let folder = tempfile::tempdir().unwrap();
        let child = run_child("no_secret_reaches_a_log", folder.path()).await;
        assert_passed(&child);
        let log = String::from_utf8(child.stderr).unwrap();
        assert!(log.contains("joined") && log.contains("refused"));
        for secret in std::fs::read_to_string(folder.path().join("secrets")).unwrap().lines() {
            assert!(!log.contains(secret), "{secret} is in the log");
        }
        return;
    };
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(std::io::stderr).init();
    let site = Site::start(Database::Sqlite).await;
    let (invite, realm) = (site.invite(Role::Client).await, site.admin().create_realm("lab", true).await.unwrap());
    let member = Membership::join(&invite, "a", &site.home("a")).await.unwrap();
    let spent = Membership::join(&invite, "b", &site.home("b")).await.unwrap_err();
    let (actor, bearer) = (client(&member).await, site.bearer(&realm, request("acme:Echo:1")).await.unwrap());
    actor.renew_now().await.unwrap();
    site.admin().revoke_invite(&invite.to_string()).await.unwrap();
    site.admin().revoke_realm_secret("lab").await.unwrap();
    let refusals = (site.renew(&bearer).await, site.by_secret(&realm, actor.holder(), "acme:Echo:1").await);
    tracing::info!(?site.ais, ?invite, ?realm, ?member, ?spent, ?actor, grant = ?actor.current(), ?bearer, ?refusals);

    let stored = "SELECT root_seed FROM ais_server UNION SELECT turn_secret FROM ais_server
        UNION SELECT seed FROM ais_signing_keys";
    let mut secrets: Vec<String> = sqlx::query_scalar(stored).fetch_all(&mut site.sql().await).await.unwrap();
    secrets.extend([invite.to_string(), realm.secret, actor.current().turn.password.clone()]);
    let token = bearer.renewal_token.unwrap();
    for bytes in [&member.key().expose_seed()[..], &actor.holder().expose_seed(), &token, &bearer.credential.signature]
    {
        secrets.extend([hex::encode(bytes), STANDARD.encode(bytes), format!("{bytes:?}")]);
    }
    std::fs::write(folder.join("secrets"), secrets.join("\n")).unwrap();
}
