//! One client's messages, within its deadline and its share of the server.
//!
//! A request with no NUL is acted on before it is known to be whole. Whatever follows it is read
//! first as more of that request, so a late name or restriction is never lost.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use crate::base::secret::Secret;
use crate::net::admission::{Busy, ConnectionPermit, USUAL_MESSAGE};
use crate::net::gsi::{Channel, ChannelError, Ending};
use crate::pki::{PkiError, pem};
use crate::protocol::frame::Shape;
use crate::protocol::{ProtocolError, Reply, Request};
use crate::repository::Refusal;

/// A reply that is ready gets this long to leave, even past the deadline: a
/// client must hear of a write that has been made.
const LAST_WORD: Duration = Duration::from_secs(2);

/// How long to wait for the rest of a request that may have been cut short.
const LATE_TEXT_TIME: Duration = Duration::from_secs(2);

/// Why a conversation ends early. The text is sent to the client.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("error parsing request\n{0}")]
    Malformed(#[from] ProtocolError),
    #[error(transparent)]
    BadInput(#[from] PkiError),
    #[error("authentication failed\nThe {0} is refused: {1}")]
    Unauthenticated(&'static str, String),
    #[error("The request timed out: it took longer than the server's request_timeout.")]
    TimedOut,
    #[error("The message is too large: the server's request_size_limit is {0} bytes.")]
    TooLarge(usize),
    #[error(transparent)]
    Busy(#[from] Busy),
    /// Not an end: the command is run again for the whole request.
    #[error("error parsing request\nIts end came too late; send a request in one piece.")]
    Continued(Box<Request>),
    #[error(transparent)]
    Gone(ChannelError),
}

impl From<ChannelError> for Fault {
    fn from(error: ChannelError) -> Self {
        match error {
            ChannelError::Protocol(error) => Self::Malformed(error),
            ChannelError::TooLarge(limit) => Self::TooLarge(limit),
            other => Self::Gone(other),
        }
    }
}

pub(super) struct Messages {
    pub channel: Channel,
    permit: Arc<ConnectionPermit>,
    deadline: Instant,
    size_limit: usize,
    /// A request that had no NUL, until something has followed it.
    unended: Option<Secret>,
}

impl Messages {
    pub fn new(
        channel: Channel,
        permit: Arc<ConnectionPermit>,
        deadline: Instant,
        size_limit: usize,
    ) -> Self {
        Self { channel, permit, deadline, size_limit, unended: None }
    }

    pub async fn request(&mut self) -> Result<Result<Request, ProtocolError>, Fault> {
        if self.read(Shape::Byte).await?.expose() != b"0" {
            let cause = "opening: the first byte must be \"0\" (no GSI delegation)";
            return Err(ProtocolError::Malformed(cause).into());
        }
        let text = self.read(Shape::Request).await?;
        self.permit.begin_request()?;
        let request = Request::parse(text.expose());
        if self.channel.ending == Ending::Silence {
            tracing::info!("a client that is not known here has sent a request without its NUL");
        }
        self.unended = Some(text).filter(|_| self.channel.ending != Ending::Nul);
        Ok(request)
    }

    /// Any message after the request.
    pub async fn receive(&mut self, shape: Shape) -> Result<Secret, Fault> {
        // An answer begins with a NUL of its own. Text in its place is no answer, and is refused.
        if shape == Shape::Answer {
            self.unended = None;
        }
        self.check_request_was_whole().await?;
        self.read(shape).await
    }

    /// A refusal may be for want of a field that has yet to come.
    pub async fn unless_continued(&mut self, refusal: Fault) -> Fault {
        if self.channel.ending == Ending::Silence
            && let Err(continued @ Fault::Continued(_)) = self.await_late_text().await
        {
            return continued;
        }
        refusal
    }

    /// Succeeds only if the client stays silent, or adds nothing that matters.
    pub async fn await_late_text(&mut self) -> Result<(), Fault> {
        match timeout(LATE_TEXT_TIME, self.check_request_was_whole()).await {
            Err(_) if !self.channel.unread().is_empty() => Err(Fault::TimedOut),
            outcome => outcome.unwrap_or(Ok(())),
        }
    }

    async fn check_request_was_whole(&mut self) -> Result<(), Fault> {
        let Some(mut text) = self.unended.take() else { return Ok(()) };
        let (acted_on, late) = (Request::parse(text.expose())?, self.read(Shape::LateText).await?);
        // With no NUL after it either, it would pass for notes before a PEM block.
        let late = match late.is_empty() {
            true => pem::preamble(self.channel.unread()).unwrap_or_default(),
            false => late.expose(),
        };
        // Python ends with a number and no LF, so real notes can only begin a line of their own.
        if self.channel.ending == Ending::Habitual && !late.first().is_some_and(u8::is_ascii_digit)
        {
            text.push(b"\n");
        }
        text.push(late);
        match Request::parse(text.expose())? {
            whole if whole == acted_on => Ok(()),
            whole => Err(Fault::Continued(whole.into())),
        }
    }

    async fn read(&mut self, shape: Shape) -> Result<Secret, Fault> {
        let Self { channel, permit, size_limit, deadline, .. } = self;
        let in_growing_room = async {
            let mut room = USUAL_MESSAGE.min(*size_limit);
            loop {
                match channel.receive(shape, room).await {
                    Err(ChannelError::TooLarge(_)) if room < *size_limit => {
                        let more = room.min(*size_limit - room);
                        permit.make_room().and_then(|()| permit.hold(2 * more))?;
                        room += more;
                    }
                    settled => return Ok::<_, Fault>(settled?),
                }
            }
        };
        let message = permit.wait_for_client(timeout_at(*deadline, in_growing_room)).await?;
        message.map_err(|_| Fault::TimedOut)?
    }

    pub async fn send(&mut self, message: &[u8]) -> Result<(), Fault> {
        let deadline = self.deadline.max(Instant::now() + LAST_WORD);
        let sent = self.permit.wait_for_client(timeout_at(deadline, self.channel.send(message)));
        // Nothing can follow half a message, not even an error.
        let gone = |cause: std::io::Error| Fault::Gone(cause.into());
        let sent = sent.await.map_err(|busy| gone(std::io::Error::other(busy)))?;
        Ok(sent.map_err(|late| gone(late.into()))??)
    }

    pub async fn send_error(&mut self, text: &str) {
        let _ = timeout(LAST_WORD, self.channel.send(&Reply::error(text).encode())).await;
    }
}
