//! Reading from an HTTPS client no faster than it is answered.
//!
//! Left to itself, actix parses every pipelined request that has come and queues the replies
//! without limit, and it spins while its input buffer is full.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::admission::ConnectionPermit;
use crate::net::gsi::Stream;

/// Most heads fit, and few pipelined ones do.
const HEAD_BYTES_AT_ONCE: usize = 1024;
/// What each line of a head takes once it is parsed, besides its text.
const PARSED_LINE_BYTES: usize = 512;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expected {
    #[default]
    Head,
    /// So many bytes are known to be no further request. The rest is read as heads are.
    Body(usize),
    Nothing,
}

/// What the connection's present request wants from the client.
#[derive(Default)]
pub(super) struct Reading {
    expected: Cell<Expected>,
    held_back: Cell<Option<Waker>>,
}

impl Reading {
    pub fn expect_head(&self) {
        self.expected.set(Expected::Head);
        self.resume();
    }

    pub fn expect_body(&self, declared: usize) {
        self.expected.set(Expected::Body(declared));
        self.resume();
    }

    pub fn expect_nothing(&self) {
        self.expected.set(Expected::Nothing);
    }

    fn resume(&self) {
        self.held_back.take().into_iter().for_each(Waker::wake);
    }
}

pub(super) struct Paced {
    stream: Stream,
    reading: Rc<Reading>,
    permit: Arc<ConnectionPermit>,
    has_unsent_replies: bool,
    /// actix reads until it must wait, and only then parses.
    has_just_read: bool,
    has_written: bool,
}

impl Paced {
    pub fn new(stream: Stream, reading: Rc<Reading>, permit: Arc<ConnectionPermit>) -> Self {
        Self {
            stream,
            reading,
            permit,
            has_unsent_replies: false,
            has_just_read: false,
            has_written: false,
        }
    }

    /// Returns what it has read.
    fn poll_part<'a>(
        &mut self,
        context: &mut Context<'_>,
        into: &'a mut ReadBuf<'_>,
        most: usize,
    ) -> Poll<io::Result<&'a [u8]>> {
        let (before, room) = (into.filled().len(), into.remaining().min(most));
        let mut part = ReadBuf::new(into.initialize_unfilled_to(room));
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut part))?;
        let len = part.filled().len();
        into.advance(len);
        Poll::Ready(Ok(into.filled().get(before..).unwrap_or_default()))
    }

    fn poll_head(
        &mut self,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_just_read) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let part = ready!(self.poll_part(context, into, HEAD_BYTES_AT_ONCE))?;
        self.has_just_read = true;
        let lines = part.iter().filter(|byte| **byte == b'\n').count();
        let lines =
            if self.reading.expected.get() == Expected::Head { lines } else { lines.min(4) };
        let held = self.permit.hold(2 * part.len() + PARSED_LINE_BYTES * lines);
        Poll::Ready(held.map_err(io::Error::other))
    }
}

impl AsyncRead for Paced {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.reading.expected.get() {
            Expected::Body(0) => self.poll_head(context, into),
            Expected::Body(left) => {
                let len = ready!(self.poll_part(context, into, left))?.len();
                self.reading.expected.set(Expected::Body(left - len));
                Poll::Ready(Ok(()))
            }
            Expected::Head if !self.has_unsent_replies => self.poll_head(context, into),
            _ => {
                self.reading.held_back.set(Some(context.waker().clone()));
                Poll::Pending
            }
        }
    }
}

impl AsyncWrite for Paced {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if std::mem::replace(&mut self.has_unsent_replies, written.is_pending())
            && written.is_ready()
        {
            self.reading.resume();
        }
        self.has_written = true;
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // actix flushes only once it has written every reply.
        if std::mem::take(&mut self.has_written) {
            self.permit.let_go();
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
