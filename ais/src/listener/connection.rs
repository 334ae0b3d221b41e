//! A connection that gives up on a slow client, which `axum::serve` has no setting for.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::seats::Seat;

pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// What a [`Listener`](super::Listener) accepts.
pub struct Connection {
    stream: Stream,
    seat: Seat,
    patience: Duration,
    /// `None` once the connection is a WebSocket.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    pub(super) fn new(stream: Stream, seat: Seat, patience: Duration) -> Self {
        Self { stream, seat, patience, deadline: Some(Box::pin(sleep(patience))) }
    }

    fn poll_in_time<T>(
        &mut self,
        context: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match (operation(Pin::new(&mut self.stream), context), &mut self.deadline) {
            (Poll::Pending, Some(deadline)) => {
                deadline.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            (outcome, _) => outcome,
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_in_time(context, |stream, context| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let outcome = this.poll_in_time(context, |stream, context| stream.poll_write(context, bytes));
        if let (Poll::Ready(Ok(_)), Some(deadline)) = (&outcome, &mut this.deadline) {
            if bytes.starts_with(b"HTTP/1.1 101 ") {
                this.deadline = None;
                this.seat.leave_subnet();
            } else {
                deadline.as_mut().reset(Instant::now() + this.patience);
            }
        }
        outcome
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_in_time(context, |stream, context| stream.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_in_time(context, |stream, context| stream.poll_shutdown(context))
    }
}
