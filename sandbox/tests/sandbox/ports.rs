//! Servers inside a job.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use troupe_sandbox::{Ports, Sandbox};

use crate::harness::{Home, in_each_sandbox, start};

in_each_sandbox!(
    #[ignore = "needs python3; run scripts/test"]
    a_server_in_the_job_answers_after_a_half_close,
);

pub(crate) async fn ask(ports: &Ports, port: u16, question: &[u8]) -> Vec<u8> {
    let (mut stream, mut answer) = (ports.connect(port).await.unwrap(), Vec::new());
    stream.write_all(question).await.unwrap();
    stream.shutdown().await.unwrap();
    stream.read_to_end(&mut answer).await.unwrap();
    answer
}

async fn a_server_in_the_job_answers_after_a_half_close(sandbox: Sandbox) {
    for (address, family) in [("127.0.0.1", "AF_INET"), ("::1", "AF_INET6")] {
        let script = format!(
            "import socket
server = socket.create_server(('{address}', 0), family=socket.{family})
open('port', 'w').write(str(server.getsockname()[1])); print('ready', flush=True)
while True:
    with server.accept()[0] as client: client.sendall(client.makefile('rb').read().upper())"
        );
        let home = Home::new();
        let mut process = start(&sandbox, home.program(&["/usr/bin/python3", "-c", &script])).await;
        let (ports, port) =
            (process.ports(), std::fs::read_to_string(home.work.join("port")).unwrap().parse().unwrap());
        let large = vec![b'a'; 1 << 20];
        let (small, large) = tokio::join!(ask(&ports, port, b"hello"), ask(&ports, port, &large));
        assert!(small == b"HELLO" && large == [b'A'; 1 << 20]);

        process.kill();
        process.wait().await.unwrap();
        assert_eq!(ports.connect(port).await.unwrap_err().kind(), ErrorKind::NotConnected);
    }
}

/// Calls a port that is open on the machine, from the moment each job is spawned until after its end.
pub(crate) async fn the_machines_ports_are_never_reached(sandbox: Sandbox) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (home, port) = (Home::new(), listener.local_addr().unwrap().port());
    for _ in 0..3 {
        let mut process = sandbox.spawn(home.program(&["sleep", "0.05"])).unwrap();
        let ports = process.ports();
        let calls = async {
            loop {
                match ports.connect(port).await.unwrap_err() {
                    error if error.kind() == ErrorKind::NotConnected => break,
                    error => assert_eq!(error.kind(), ErrorKind::ConnectionRefused, "{error}"),
                }
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        assert_eq!(tokio::join!(process.wait(), calls).0.unwrap(), 0);
    }
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
