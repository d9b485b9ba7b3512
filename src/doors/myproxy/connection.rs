//! The actor that owns one MyProxy connection, from the handshake to the close.
//!
//! It runs as its own task, so a panic in it ends that connection and no other.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, WrapFuture};
use tokio::time::{Instant, timeout_at};

use super::conversation::Conversation;
use super::messages::Messages;
use crate::base::fair::{Source, WarningLimit};
use crate::net::admission::ConnectionPermit;
use crate::net::gsi::{Channel, ChannelError, Port, Stream};
use crate::repository::{Call, Commands};
use crate::server::Shared;

/// The time that a connection over a limit is given to hear so.
const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// Stands in for no `request_timeout`.
const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// A connection that has been accepted, on either port.
pub struct AcceptedConnection {
    pub socket: std::net::TcpStream,
    pub source: IpAddr,
    pub permit: Arc<ConnectionPermit>,
    pub shared: Arc<Shared>,
}

impl AcceptedConnection {
    pub fn time_allowed(&self) -> Duration {
        match self.permit.over_limit {
            Some(_) => REFUSAL_TIME,
            None => self.shared.repository.site().config.limits.request_timeout.unwrap_or(A_YEAR),
        }
    }
}

impl Shared {
    /// `None` if the seat is wanted for somebody else first.
    pub async fn handshake(
        &self,
        socket: std::net::TcpStream,
        port: Port,
        permit: &ConnectionPermit,
        deadline: Instant,
    ) -> Result<Option<Stream>, ChannelError> {
        let deadline =
            deadline.min(Instant::now() + self.repository.site().config.limits.handshake_timeout);
        let acceptor = self.acceptor.read().clone();
        let hold = |bytes| permit.hold(bytes).map_err(std::io::Error::other);
        let source = socket.peer_addr()?.ip().to_canonical();
        let handshake = acceptor.accept(tokio::net::TcpStream::from_std(socket)?, port, hold);
        tokio::select! {
            // First, so that no signature is made for a connection that must go.
            biased;
            () = permit.dismissed() => Ok(None),
            done = timeout_at(deadline, handshake) => {
                done.map_err(std::io::Error::from)?.inspect_err(|error| report(source, error)).map(Some)
            }
        }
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

pub struct Connection(Option<(AcceptedConnection, Commands)>);

impl Connection {
    pub fn new(accepted: AcceptedConnection, commands: Commands) -> Self {
        Self(Some((accepted, commands)))
    }
}

impl Actor for Connection {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let Some((accepted, commands)) = self.0.take() else { return };
        let source = accepted.source;
        let serving = Source::of(source).run(serve(accepted, commands));
        context.wait(serving.into_actor(self).map(move |outcome, _, context| {
            // Port scans, health checks and clients that only want to see our CA all end here.
            if let Err(error) = outcome {
                tracing::debug!("connection from {source}: {error}");
            }
            context.stop();
        }));
    }
}

async fn serve(accepted: AcceptedConnection, commands: Commands) -> Result<(), ChannelError> {
    let deadline = Instant::now() + accepted.time_allowed();
    let AcceptedConnection { socket, source, permit, shared } = accepted;
    let Some(stream) = shared.handshake(socket, Port::MyProxy, &permit, deadline).await? else {
        return Ok(());
    };
    let call = Call::with_permit(source, &permit);
    let size_limit = shared.repository.site().config.limits.request_size;
    let client = Messages::new(Channel::new(stream), permit, deadline, size_limit);
    Conversation::new(client, call, shared, commands).hold().await;
    Ok(())
}
