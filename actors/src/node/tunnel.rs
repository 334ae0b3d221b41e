//! The way to the server's TURN relay on a network that blocks UDP.

use std::future::ready;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;
use troupe_transport::{Tunnel, TunnelDialer};
use troupe_uplink::Server;

pub(super) fn dialer(server: Server) -> TunnelDialer {
    Arc::new(move || {
        let server = server.clone();
        Box::pin(async move {
            let (sink, stream) = server.websocket("/turn/ws").await.map_err(io::Error::other)?.split();
            let sink = sink.sink_map_err(io::Error::other).with(|datagram: Bytes| ready(Ok(Message::Binary(datagram))));
            let datagrams = stream.take_while(|message| ready(message.is_ok())).filter_map(|message| {
                ready(if let Ok(Message::Binary(datagram)) = message { Some(datagram) } else { None })
            });
            Ok(Tunnel::new(sink, datagrams))
        })
    })
}
