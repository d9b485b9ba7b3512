//! The actor that owns one connection, from the handshake to the close.
//!
//! It runs as its own task, so a panic in it ends that connection and no other.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, WrapFuture};
use tokio::time::{Instant, timeout_at};

use super::Shared;
use super::admission::Seat;
use super::conversation::Conversation;
use crate::gsi::ChannelError;
use crate::policy::Caller;
use crate::repository::{Call, Commands};

/// The time that a connection over a limit is given to hear so.
const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// Stands in for no `request_timeout`.
const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Connection(Option<Arrival>);

struct Arrival {
    socket: std::net::TcpStream,
    source: IpAddr,
    seat: Seat,
    shared: Arc<Shared>,
    commands: Commands,
}

impl Connection {
    pub fn new(
        socket: std::net::TcpStream,
        source: IpAddr,
        seat: Seat,
        shared: Arc<Shared>,
        commands: Commands,
    ) -> Self {
        Self(Some(Arrival { socket, source, seat, shared, commands }))
    }
}

impl Actor for Connection {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let Some(arrival) = self.0.take() else { return };
        let source = arrival.source;
        context.wait(arrival.serve().into_actor(self).map(move |outcome, _, context| {
            // Port scans, health checks and clients that only want to see our CA all end here.
            if let Err(error) = outcome {
                tracing::debug!("connection from {source}: {error}");
            }
            context.stop();
        }));
    }
}

impl Arrival {
    async fn serve(self) -> Result<(), ChannelError> {
        let Self { socket, source, seat, shared, commands } = self;
        let limits = shared.repository.site().config.limits.clone();
        let allowed = if seat.over_limit.is_some() {
            REFUSAL_TIME
        } else {
            limits.request_timeout.unwrap_or(A_YEAR)
        };
        let accepted = Instant::now();

        let acceptor = shared.acceptor.read().clone();
        let handshake = acceptor.accept(tokio::net::TcpStream::from_std(socket)?);
        let channel = tokio::select! {
            done = timeout_at(accepted + allowed.min(limits.handshake_timeout), handshake) => {
                done.map_err(std::io::Error::from)??
            }
            () = seat.dismissed() => return Ok(()),
        };
        let call = Call::new(source, Caller::anonymous());
        let (deadline, size_limit) = (accepted + allowed, limits.request_size);
        Conversation {
            channel,
            call,
            deadline,
            size_limit,
            seat,
            shared,
            commands,
            set_aside: None,
        }
        .hold()
        .await;
        Ok(())
    }
}
