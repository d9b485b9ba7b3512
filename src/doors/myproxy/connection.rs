//! The actor that owns one MyProxy connection, from the handshake to the close.
//!
//! It runs as its own task, so a panic in it ends that connection and no other.

use std::sync::Arc;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, WrapFuture};

use super::conversation::Conversation;
use super::messages::Messages;
use crate::base::fair::Source;
use crate::net::accepted::{AcceptedConnection, Established};
use crate::net::gsi::{Channel, ChannelError, Port};
use crate::repository::{Call, Commands, Repository};

pub struct Connection(Option<(AcceptedConnection, Arc<Repository>, Commands)>);

impl Connection {
    pub fn new(
        accepted: AcceptedConnection,
        repository: Arc<Repository>,
        commands: Commands,
    ) -> Self {
        Self(Some((accepted, repository, commands)))
    }
}

impl Actor for Connection {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let Some((accepted, repository, commands)) = self.0.take() else { return };
        let source = accepted.source;
        let serving = Source::of(source).run(serve(accepted, repository, commands));
        context.wait(serving.into_actor(self).map(move |outcome, _, context| {
            // Port scans, health checks and clients that only want to see our CA all end here.
            if let Err(error) = outcome {
                tracing::debug!("connection from {source}: {error}");
            }
            context.stop();
        }));
    }
}

async fn serve(
    accepted: AcceptedConnection,
    repository: Arc<Repository>,
    commands: Commands,
) -> Result<(), ChannelError> {
    let limits = repository.site().config.limits.clone();
    let Some(Established { stream, source, permit, deadline }) =
        accepted.handshake(Port::MyProxy, &limits).await?
    else {
        return Ok(());
    };
    let call = Call::with_permit(source, &permit);
    let client = Messages::new(Channel::new(stream), permit, deadline, limits.request_size);
    Conversation::new(client, call, repository, commands).hold().await;
    Ok(())
}
