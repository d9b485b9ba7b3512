//! Sending and receiving whole messages over one TLS connection.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use futures_util::FutureExt;
use openssl::error::ErrorStack;
use openssl::ssl::SslVersion;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

use super::client_quirks::{SILENCE, UnterminatedRequest};
use super::{Stream, tls};
use crate::base::secret::Secret;
use crate::pki::{Chain, PkiError};
use crate::protocol::ProtocolError;
use crate::protocol::frame::Shape;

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

impl ChannelError {
    /// If a handshake failed because the client offered nothing that this server speaks, what.
    pub fn mismatch(&self) -> Option<&'static str> {
        let Self::Handshake(error) = self else { return None };
        error.ssl_error()?.errors().iter().find_map(|each| match each.reason()? {
            "unsupported protocol" | "version too low" => {
                Some("its TLS version is too old, or outside what the config allows")
            }
            "no shared cipher" | "no shared signature algorithms" | "no suitable key share" => {
                Some("it offers no TLS cipher, group or signature that this server accepts")
            }
            _ => None,
        })
    }
}

/// How the client's request ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Nul,
    /// With no NUL, just as a known client's always does.
    Habitual,
    /// With no NUL, so more may come.
    Silence,
}

pub struct Channel {
    stream: Stream,
    unread: Secret,
    /// How many have ended since nothing was unread.
    records: usize,
    pub ending: Ending,
}

impl Channel {
    pub fn new(stream: Stream) -> Self {
        Self { stream, unread: Secret::default(), records: 0, ending: Ending::Nul }
    }

    /// What has come of the next message.
    pub fn unread(&self) -> &[u8] {
        self.unread.expose()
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
        if message.len() <= FULL_RECORD {
            return Ok(self.stream.write_all(message).await?);
        }
        // The stock client takes a pause between two records for the end of the message.
        // Corked, packets are full, and so they end inside records.
        SockRef::from(&*self.stream.socket()).set_tcp_cork(true)?;
        self.stream.write_all(message).await?;
        Ok(SockRef::from(&*self.stream.socket()).set_tcp_cork(false)?)
    }

    /// The next message, which may take at most `limit` bytes.
    pub async fn receive(&mut self, shape: Shape, limit: usize) -> Result<Secret, ChannelError> {
        let mut searched = 0;
        if self.unread.is_empty() {
            self.records = 0;
        }
        loop {
            match shape.measure(self.unread.expose(), searched)? {
                Some(len) if len <= limit => return Ok(self.unread.take_front(len)),
                None if self.unread.len() <= limit => searched = self.unread.len(),
                _ => return Err(ChannelError::TooLarge(limit)),
            }
            if let Some(ending) = self.read_or_end(shape).await? {
                self.ending = ending;
                return Ok(std::mem::take(&mut self.unread));
            }
            self.records += usize::from(self.stream.ssl().pending() == 0);
        }
    }

    async fn read_or_end(&mut self, shape: Shape) -> Result<Option<Ending>, ChannelError> {
        let may_end = matches!(shape, Shape::Request | Shape::Pem)
            && !self.unread.is_empty()
            && self.stream.ssl().pending() == 0;
        // Pieces are looked at only after a pause, or a sender of single bytes would cost much.
        let pause = if self.is_one_record() { Duration::ZERO } else { SILENCE };
        if may_end && self.more_comes_within(pause).await? {
            return Ok(None);
        }
        match may_end.then(|| self.unterminated(shape)).flatten() {
            Some((silence, ending)) => {
                let has_ended = !self.more_comes_within(silence.saturating_sub(pause)).await?;
                Ok(has_ended.then_some(ending))
            }
            None => self.read_more().await.map(|()| None),
        }
    }

    fn is_one_record(&self) -> bool {
        self.records <= 1 && self.unread.len() < FULL_RECORD
    }

    /// If what has come could be the whole message, the silence after which it counts as that.
    fn unterminated(&self, shape: Shape) -> Option<(Duration, Ending)> {
        let (text, ssl) = (self.unread.expose(), self.stream.ssl());
        if !shape.could_end_here(text) {
            return None;
        }
        let is_one_record = self.is_one_record();
        if shape != Shape::Request {
            let sends_no_nul = is_one_record && self.ending != Ending::Nul;
            return Some((if sends_no_nul { Duration::ZERO } else { SILENCE }, self.ending));
        }
        let (software, is_tls_1_3) = (tls::software(ssl), self.is_tls_1_3());
        let request = UnterminatedRequest { text, software, is_tls_1_3, is_one_record };
        let ending = if request.is_habitual() { Ending::Habitual } else { Ending::Silence };
        Some((request.silence(), ending))
    }

    async fn more_comes_within(&mut self, time: Duration) -> Result<bool, ChannelError> {
        let read = match time {
            // Even a timer of no length waits for the next millisecond.
            Duration::ZERO => self.read_more().now_or_never(),
            _ => timeout(time, self.read_more()).await.ok(),
        };
        Ok(read.transpose()?.is_some())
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

impl From<ErrorStack> for ChannelError {
    fn from(error: ErrorStack) -> Self {
        Self::Handshake(error.into())
    }
}
