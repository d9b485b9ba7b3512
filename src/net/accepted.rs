//! A connection that has been accepted, on either port, until its handshake is made.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::admission::ConnectionPermit;
use super::gsi::{Acceptor, ChannelError, Port, Stream};
use crate::base::fair::{Source, WarningLimit};
use crate::config::Limits;

/// The time that a connection over a limit is given to hear so.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// Stands in for no `request_timeout`.
const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub struct AcceptedConnection {
    pub socket: std::net::TcpStream,
    pub source: IpAddr,
    pub permit: Arc<ConnectionPermit>,
    pub acceptor: Acceptor,
}

/// A connection whose peer is not yet trusted.
pub struct Established {
    pub stream: Stream,
    pub source: IpAddr,
    pub permit: Arc<ConnectionPermit>,
    /// For its first request.
    pub deadline: Instant,
}

impl AcceptedConnection {
    /// `None` if the permit is wanted for somebody else first.
    pub async fn handshake(
        self,
        port: Port,
        limits: &Limits,
    ) -> Result<Option<Established>, ChannelError> {
        let Self { socket, source, permit, acceptor } = self;
        let allowed = match permit.over_limit {
            Some(_) => REFUSAL_TIME,
            None => limits.request_timeout.unwrap_or(A_YEAR),
        };
        let deadline = Instant::now() + allowed;
        let hold = |bytes| permit.hold(bytes).map_err(std::io::Error::other);
        let handshake = acceptor.accept(tokio::net::TcpStream::from_std(socket)?, port, hold);
        let stream = tokio::select! {
            // First, so that no signature is made for a connection that must go.
            biased;
            () = permit.dismissed() => return Ok(None),
            done = timeout(allowed.min(limits.handshake_timeout), handshake) => {
                done.map_err(std::io::Error::from)?.inspect_err(|error| report(source, error))?
            }
        };
        Ok(Some(Established { stream, source, permit, deadline }))
    }
}

/// Such a client's own error seldom says why, so its user will ask the administrator.
fn report(source: IpAddr, error: &ChannelError) {
    static WARNED: WarningLimit = WarningLimit::new();
    if let Some(cause) = error.mismatch()
        && WARNED.admits(Source::of(source), Instant::now().into_std())
    {
        tracing::warn!("connection from {source} refused: {cause}");
    }
}
