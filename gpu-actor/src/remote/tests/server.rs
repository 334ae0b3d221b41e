//! An HTTPS server that answers as its test says. The end-to-end tests use it too.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

/// Self-signed, so that it is its own authority.
pub(crate) static IDENTITY: LazyLock<CertifiedKey<KeyPair>> = LazyLock::new(|| {
    let names = ["localhost", "127.0.0.1", "127.0.0.2", "44.0.0.2", "44.0.1.2"];
    rcgen::generate_simple_self_signed(names.map(String::from)).unwrap()
});

#[derive(Clone)]
pub(crate) struct Request {
    /// The request line and the headers, in lower case.
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Request {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// A whole answer. `status` may go on with headers.
pub(crate) fn answer(status: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

pub(crate) fn redirect(url: &str) -> Vec<u8> {
    answer(&format!("307 Temporary Redirect\r\nLocation: {url}"), b"")
}

pub(crate) struct Server {
    address: SocketAddr,
    connections: Arc<AtomicUsize>,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    /// On a loopback address.
    pub(crate) fn at(ip: &str, script: impl Fn(usize, &Request) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::on(TcpListener::bind((ip, 0)).unwrap(), script)
    }

    /// `script` is given the number of earlier requests. After its bytes the server hangs up, unless they hold the
    /// header `X-Stall`.
    pub(crate) fn on(
        listener: TcpListener,
        script: impl Fn(usize, &Request) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let key = PrivatePkcs8KeyDer::from(IDENTITY.signing_key.serialize_der());
        let config = ServerConfig::builder_with_provider(troupe_uplink::net::crypto_provider());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![IDENTITY.cert.der().clone()], key.into()).unwrap());
        let server =
            Self { address: listener.local_addr().unwrap(), connections: Arc::default(), requests: Arc::default() };
        let (connections, requests, script) = (server.connections.clone(), server.requests.clone(), Arc::new(script));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                let stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
                let (requests, script) = (requests.clone(), script.clone());
                std::thread::spawn(move || {
                    serve(stream, |request| {
                        let mut requests = requests.lock().unwrap();
                        let reply = script(requests.len(), &request);
                        requests.push(request);
                        reply
                    })
                });
            }
        });
        server
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.address)
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    pub(crate) fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

fn serve(stream: StreamOwned<ServerConnection, TcpStream>, reply: impl FnOnce(Request) -> Vec<u8>) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut head)? > "\r\n".len() {}
    let mut request = Request { head: head.to_lowercase(), body: Vec::new() };
    request.body.resize(request.header("content-length").map_or(0, |length| length.parse().unwrap()), 0);
    reader.read_exact(&mut request.body)?;
    let (reply, mut stream) = (reply(request), reader.into_inner());
    stream.write_all(&reply)?;
    stream.flush()?;
    if reply.windows(7).take(200).any(|word| word == b"X-Stall") {
        stream.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}
