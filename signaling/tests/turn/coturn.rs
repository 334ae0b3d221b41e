//! The configuration that docs/turn.md gives for an external coturn.

use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use rtc::stun::attributes::ATTR_REQUESTED_ADDRESS_FAMILY;
use rtc::stun::message::{CLASS_REQUEST, METHOD_BINDING};
use troupe_protocol::TurnCredential;
use troupe_uplink::unix_now;

use crate::client::{Client, OVER_UDP, Raw, message};
use crate::harness::{ip, until};

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn coturn_as_documented_takes_our_credentials_and_refuses_private_peers() {
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/turn.md")).unwrap();
    let documented = manual.split_once("```ini\n").unwrap().1.split_once("```").unwrap().0;
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let on_loopback = format!(
        "listening-ip=127.0.0.1\nrelay-ip=127.0.0.1\nrelay-ip=::1\nlistening-port={}\n\
         log-file=stdout\npidfile=pid\nuserdb=users\n",
        address.port()
    );
    let config = folder.path().join("turnserver.conf");
    std::fs::write(&config, documented.to_owned() + &on_loopback).unwrap();
    let mut command = tokio::process::Command::new("turnserver");
    command.arg("-c").arg(config).current_dir(&folder).stdout(Stdio::null()).kill_on_drop(true);
    let _coturn = command.spawn().expect("coturn is installed");
    let probe = UdpSocket::bind("127.0.0.1:0").unwrap();
    probe.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let binding = message(METHOD_BINDING, CLASS_REQUEST, &[]).raw;
    until(|| probe.send_to(&binding, address).is_ok() && probe.recv(&mut [0; 512]).is_ok()).await;

    let login = |expires_at| TurnCredential::issue(b"SECRET", &"1a7@7/acme:Echo:1.0.0".parse().unwrap(), expires_at);
    assert_eq!(Client::udp(address, login(unix_now() - 1)).await.allocate().await, Err(401));
    for (family, public, closed) in [
        (1, "198.51.100.7", "0.1.2.3 10.1.2.3 100.64.0.1 127.0.0.2 169.254.7.7 172.31.0.1 192.168.0.1 240.0.0.1"),
        (2, "2001:db8::7", "::1 ::ffff:10.1.2.3 64:ff9b::10.1.2.3 2001::7 2002:a01:203::1 fd00::7 fe80::7 ff02::9"),
    ] {
        let mut client = Client::udp(address, login(unix_now() + 600)).await;
        client.allocate_with(&[OVER_UDP, Raw(ATTR_REQUESTED_ADDRESS_FAMILY, &[family, 0, 0, 0])]).await.unwrap();
        assert_eq!(client.permit(SocketAddr::new(ip(public), 9)).await, Ok(()), "{public}");
        for host in closed.split(' ') {
            assert_eq!(client.permit(SocketAddr::new(ip(host), 9)).await, Err(403), "{host}");
        }
    }
}
