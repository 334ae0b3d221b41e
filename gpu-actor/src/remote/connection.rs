//! The one place where a URL becomes a socket.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, HOST, USER_AGENT};
use http::{Method, Request, Response, request};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use troupe_uplink::net;
use url::{Host, Position, Url};

use super::guard::Guard;
use super::{Fetcher, Setback, TransferError};

/// Enough of a refusal to hold S3's error code.
const REFUSAL_BYTES: usize = 1024;

/// Dropping it closes the socket.
pub(super) struct Connection<B> {
    pub(super) sender: SendRequest<B>,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

impl Fetcher {
    /// Resolves the name once, and dials only addresses that the guard has seen, so that DNS cannot swap them.
    pub(super) async fn connect<B>(&self, url: &Url) -> Result<Connection<B>, Setback>
    where
        B: Body<Data = Bytes, Error = std::convert::Infallible> + Send + 'static,
    {
        let (Some(host), "https", "", None) = (url.host(), url.scheme(), url.username(), url.password()) else {
            return Err(TransferError::Refused("a worker uses only https:// URLs, with no password".into()).into());
        };
        let name = match host {
            Host::Domain(name) => ServerName::try_from(name.to_owned())
                .map_err(|_| TransferError::failed("the host is not a valid DNS name"))?,
            Host::Ipv4(ip) => IpAddr::from(ip).into(),
            Host::Ipv6(ip) => IpAddr::from(ip).into(),
        };
        let tls = self.tls.get_or_try_init(system_connector).await?;
        let open = async {
            let addresses = self.resolve(&name, url.port().unwrap_or(443)).await?;
            let connect = async {
                let tcp = net::connect_to_any(addresses).await?;
                tcp.set_nodelay(true)?;
                tls.connect(name, tcp).await
            };
            let stream = connect.await.map_err(|cause| unreachable(&host, cause))?;
            let (sender, driver) = http1::handshake(TokioIo::new(stream)).await.map_err(Setback::broken)?;
            Ok(Connection { sender, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) })
        };
        timeout(self.stall, open).await.map_err(|_| Setback::passing(format_args!("{host} does not answer")))?
    }

    async fn resolve(&self, name: &ServerName<'_>, port: u16) -> Result<Vec<SocketAddr>, Setback> {
        let name = name.to_str();
        let found = tokio::net::lookup_host((&*name, port)).await;
        let found = found.map_err(|_| Setback::passing(format_args!("the worker finds no address for {name}")))?;
        let guard = Guard::of_this_machine(&self.allowed)
            .map_err(|cause| TransferError::failed(format_args!("the worker cannot list its own networks: {cause}")))?;
        let admitted: Vec<_> = found.filter(|address| guard.admits(address.ip())).collect();
        if admitted.is_empty() {
            return Err(Setback::Final(TransferError::Refused(format!(
                "{name} is a private address or in the provider's own network; use a public URL, or ask the provider \
                 to open that network with --allow-url-network"
            ))));
        }
        Ok(admitted)
    }

    /// Reads what little is needed of an answer that carries no file.
    pub(super) async fn summary(&self, answer: Response<Incoming>) -> Response<String> {
        let (head, mut body) = answer.into_parts();
        let mut start = Vec::new();
        let read = async {
            while start.len() < REFUSAL_BYTES
                && let Some(Ok(frame)) = body.frame().await
            {
                start.extend(frame.into_data().unwrap_or_default().iter().take(REFUSAL_BYTES));
            }
        };
        // The status says enough if the rest is slow to come.
        let _ = timeout(self.stall / 10, read).await;
        Response::from_parts(head, String::from_utf8_lossy(&start).into_owned())
    }
}

pub(crate) fn request(method: Method, url: &Url) -> request::Builder {
    Request::builder()
        .method(method)
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(USER_AGENT, concat!("troupe/", env!("CARGO_PKG_VERSION")))
        .header(ACCEPT_ENCODING, "identity")
}

pub(super) fn connector(roots: RootCertStore) -> TlsConnector {
    let config = ClientConfig::builder_with_provider(net::crypto_provider())
        .with_safe_default_protocol_versions()
        .expect("ring supports TLS 1.2 and 1.3");
    TlsConnector::from(Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
}

pub(crate) async fn system_connector() -> Result<TlsConnector, TransferError> {
    match tokio::task::spawn_blocking(|| net::system_roots().clone()).await {
        Ok(roots) if !roots.is_empty() => Ok(connector(roots)),
        _ => Err(TransferError::failed(
            "the worker trusts no certificate authority; its provider must install ca-certificates or set SSL_CERT_FILE",
        )),
    }
}

fn unreachable(host: &Host<&str>, cause: io::Error) -> Setback {
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => {
            TransferError::failed(format_args!("the worker does not trust the certificate of {host}: {why}")).into()
        }
        Some(rustls::Error::InvalidMessage(_)) => TransferError::failed(format!("{host} does not speak TLS")).into(),
        _ => Setback::passing(format_args!("cannot connect to {host}: {cause}")),
    }
}
