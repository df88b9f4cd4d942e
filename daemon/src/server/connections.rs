//! Keeps the number of connections within its limit, and frees those of clients that have fallen silent.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep};
use tonic::transport::server::{Connected, TcpIncoming};

/// A process that has run out of files would otherwise try to accept again at full speed.
const REST_AFTER_FAILURE: Duration = Duration::from_millis(50);

/// Lets in so many connections at a time, and closes further ones. Each may be silent for the `patience`.
pub(super) fn limited(
    incoming: TcpIncoming,
    limit: usize,
    patience: Duration,
) -> impl Stream<Item = io::Result<Connection>> {
    let places = Arc::new(Semaphore::new(limit));
    incoming.filter_map(move |accepted| {
        let places = places.clone();
        async move {
            let Ok(socket) = accepted else {
                sleep(REST_AFTER_FAILURE).await;
                return None;
            };
            let place = places.clone().try_acquire_owned().ok()?;
            if places.available_permits() == 0 {
                tracing::warn!("the connections are at their limit of {limit}; further ones are closed");
            }
            Some(Ok(Connection { socket, patience, silence: Box::pin(sleep(patience)), _place: place }))
        }
    })
}

pub(super) struct Connection {
    socket: TcpStream,
    patience: Duration,
    /// Pings begin only once a client has spoken, so they would never find out one that does not.
    silence: Pin<Box<Sleep>>,
    _place: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Poll::Ready(outcome) = Pin::new(&mut self.socket).poll_read(context, buffer) else {
            ready!(self.silence.as_mut().poll(context));
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        };
        let deadline = Instant::now() + self.patience;
        self.silence.as_mut().reset(deadline);
        Poll::Ready(outcome)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_client_that_says_nothing_is_given_up() {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let _client = TcpStream::connect(incoming.local_addr().unwrap()).await.unwrap();
        let mut connections = Box::pin(limited(incoming, 1, Duration::from_millis(10)));
        let mut connection = connections.next().await.unwrap().unwrap();
        assert_eq!(connection.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
