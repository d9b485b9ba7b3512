//! A TLS stream that no other connection's failure can break.
//!
//! OpenSSL keeps one queue of errors for each thread, and takes anything that it finds there after
//! a read or a write for that stream's own. One caller's bad signature would end another's connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use openssl::ssl::SslRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use crate::pki;

pub struct Stream(pub(super) SslStream<Socket>);

/// Counts what arrives, since OpenSSL does not say how much of a handshake it is holding.
pub(super) struct Socket {
    pub tcp: TcpStream,
    pub received: usize,
    owes_acknowledgement: bool,
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        Self { tcp, received: 0, owes_acknowledgement: false }
    }
}

impl Stream {
    pub fn ssl(&self) -> &SslRef {
        self.0.ssl()
    }

    pub(super) fn socket(&mut self) -> &mut TcpStream {
        &mut self.0.get_mut().tcp
    }

    fn with_no_stale_errors(self: Pin<&mut Self>) -> Pin<&mut SslStream<Socket>> {
        pki::clear_openssl_errors();
        Pin::new(&mut self.get_mut().0)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = into.filled().len();
        let outcome = Pin::new(&mut self.tcp).poll_read(context, into);
        self.received += into.filled().len() - before;
        self.owes_acknowledgement |= into.filled().len() > before;
        // Most clients hold a small write back until their last is acknowledged, and the kernel
        // would wait 40 ms for a reply to carry that.
        if outcome.is_pending() && std::mem::take(&mut self.owes_acknowledgement) {
            let _ = socket2::SockRef::from(&self.tcp).set_tcp_quickack(true);
        }
        outcome
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.owes_acknowledgement = false;
        Pin::new(&mut self.tcp).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with_no_stale_errors().poll_read(context, into)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with_no_stale_errors().poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_no_stale_errors().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_no_stale_errors().poll_shutdown(context)
    }
}
