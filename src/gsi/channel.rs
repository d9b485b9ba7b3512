//! Sending and receiving whole messages over one TLS connection.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use openssl::ssl::SslVersion;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

use super::{Stream, tls};
use crate::pki::{Chain, PkiError};
use crate::protocol::ProtocolError;
use crate::protocol::frame::Shape;
use crate::secret::Secret;

/// The silence after which a message without its NUL counts as whole.
const SILENCE: Duration = Duration::from_millis(250);
/// The same, for a message that came just as the Python client's always do.
const BRIEF_SILENCE: Duration = Duration::from_millis(10);
/// How long to wait for the peer to close too.
const LINGER: Duration = Duration::from_secs(1);
/// Holds most messages. Small, because it is wiped after every read.
const READ_BYTES: usize = 2048;
const FULL_RECORD: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum ChannelError {
    #[error("the TLS handshake failed: {0}")]
    Handshake(openssl::ssl::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
    #[error("the message is too large: the size limit is {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
}

pub struct Channel {
    stream: Stream,
    unread: Secret,
}

impl Channel {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, unread: Secret::default() }
    }

    /// The chain whose key the peer holds. Nothing has checked who issued it.
    pub fn peer_chain(&self) -> Result<Option<Chain>, PkiError> {
        tls::peer_chain(self.stream.ssl())
    }

    pub(super) fn is_tls_1_3(&self) -> bool {
        self.stream.ssl().version2() == Some(SslVersion::TLS1_3)
    }

    /// One write, and so one TLS record if it fits: some clients read each message once.
    pub async fn send(&mut self, message: &[u8]) -> Result<(), ChannelError> {
        Ok(self.stream.write_all(message).await?)
    }

    /// The next message, which may take at most `limit` bytes.
    pub async fn receive(&mut self, shape: Shape, limit: usize) -> Result<Secret, ChannelError> {
        let (mut searched, mut records) = (0, 0);
        loop {
            match shape.measure(self.unread.expose(), searched)? {
                Some(len) if len <= limit => return Ok(self.unread.take_front(len)),
                None if self.unread.len() <= limit => searched = self.unread.len(),
                _ => return Err(ChannelError::TooLarge(limit)),
            }
            if shape.may_lack_terminator() && searched > 0 {
                match timeout(self.silence_that_ends(shape, records), self.read_more()).await {
                    Ok(outcome) => outcome?,
                    Err(_) if shape.could_end_here(self.unread.expose()) => {
                        return Ok(std::mem::take(&mut self.unread));
                    }
                    Err(_) => self.read_more().await?,
                }
            } else {
                self.read_more().await?;
            }
            records += usize::from(self.stream.ssl().pending() == 0);
        }
    }

    fn silence_that_ends(&self, shape: Shape, records: usize) -> Duration {
        let in_one_piece = records <= 1 && self.unread.len() < FULL_RECORD;
        let ends_a_line = shape == Shape::Request && self.unread.expose().ends_with(b"\n");
        if in_one_piece && !ends_a_line && !self.is_tls_1_3() { BRIEF_SILENCE } else { SILENCE }
    }

    async fn read_more(&mut self) -> Result<(), ChannelError> {
        // The buffer lasts for one poll, so that an idle connection holds none.
        let read = std::future::poll_fn(|context| {
            let mut chunk = Secret::zeroed(READ_BYTES);
            let mut buffer = ReadBuf::new(chunk.expose_mut());
            Pin::new(&mut self.stream).poll_read(context, &mut buffer).map_ok(|()| {
                self.unread.push(buffer.filled());
                buffer.filled().len()
            })
        });
        match read.await {
            // Many peers close without close_notify. Nothing is lost by that,
            // since the end of the stream never ends a message.
            Ok(0) => Err(ChannelError::Closed),
            Err(error) if error.to_string().contains("unexpected eof") => Err(ChannelError::Closed),
            Err(error) => Err(error.into()),
            Ok(_) => Ok(()),
        }
    }

    pub async fn close(mut self) {
        let _ = timeout(LINGER, self.stream.shutdown()).await;
        self.close_abruptly().await;
    }

    /// Closes without close_notify, which is how the Python client knows that
    /// the trust roots have all come.
    pub async fn close_abruptly(mut self) {
        let socket = self.stream.socket();
        let _ = socket.shutdown().await;
        // Closing with input unread sends a reset, which can destroy the last reply.
        let _ = timeout(LINGER, tokio::io::copy(socket, &mut tokio::io::sink())).await;
    }
}
