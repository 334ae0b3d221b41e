//! tonic with TLS and its default settings: `serve ADDRESS`, or `call WORKLOAD ADDRESS` in the same folder.

#[path = "../../workloads.rs"]
mod workloads;

use anyhow::{Result, bail};
use bytes::Bytes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity, Server, ServerTlsConfig};
use tonic::{Request, Response, Status, Streaming};
use wire::bench_client::BenchClient;
use wire::bench_server::{Bench, BenchServer};
use wire::{Blob, Count};

mod wire {
    tonic::include_proto!("bench");
}

const NAME: &str = "bench.test";
const CERTIFICATE: &str = "tonic.pem";

struct Service;

#[tonic::async_trait]
impl Bench for Service {
    async fn echo(&self, request: Request<Blob>) -> Result<Response<Blob>, Status> {
        Ok(request.into_inner().into())
    }

    async fn drain(&self, mut request: Request<Streaming<Blob>>) -> Result<Response<Count>, Status> {
        let mut count = Count::default();
        while let Some(blob) = request.get_mut().message().await? {
            count.bytes += blob.bytes.len() as u64;
        }
        Ok(count.into())
    }
}

/// A type with a name, as the compiler cannot prove a closure's future `Send` here.
struct Blobs(Box<dyn Iterator<Item = Bytes> + Send>);

impl Iterator for Blobs {
    type Item = Blob;

    fn next(&mut self) -> Option<Blob> {
        self.0.next().map(|bytes| Blob { bytes })
    }
}

impl workloads::Peer for BenchClient<Channel> {
    async fn echo(&self, bytes: Bytes) -> Result<Bytes> {
        Ok(BenchClient::echo(&mut self.clone(), Blob { bytes }).await?.into_inner().bytes)
    }

    async fn pour(&self, blocks: impl Iterator<Item = Bytes> + Send + 'static) -> Result<u64> {
        let blobs = tokio_stream::iter(Blobs(Box::new(blocks)));
        Ok(self.clone().drain(blobs).await?.into_inner().bytes)
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [_, address] => {
            let issued = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
            std::fs::write(CERTIFICATE, issued.cert.pem())?;
            let identity = Identity::from_pem(issued.cert.pem(), issued.signing_key.serialize_pem());
            let mut server = Server::builder().tls_config(ServerTlsConfig::new().identity(identity))?;
            // As `serve` would set it; bound here so that it is listening when it says so.
            let incoming = TcpIncoming::bind(address.parse()?)?.with_nodelay(Some(true));
            println!("{address}");
            Ok(server.add_service(BenchServer::new(Service)).serve_with_incoming(incoming).await?)
        }
        [_, workload, address] => {
            let trusted = Certificate::from_pem(std::fs::read(CERTIFICATE)?);
            let tls = ClientTlsConfig::new().ca_certificate(trusted).domain_name(NAME);
            let channel = Channel::from_shared(format!("https://{address}"))?.tls_config(tls)?.connect().await?;
            workloads::run(BenchClient::new(channel), workload).await
        }
        _ => bail!("use bench/run"),
    }
}
