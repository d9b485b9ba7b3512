//! The actor that takes one worker's HTTPS connections through the handshake and in at the door.

use std::rc::Rc;

use actix::{Actor, Context, Handler, Message};
use tokio::time::Instant;

use super::connection::Arrival;
use crate::gsi::ChannelError;
use crate::web::Door;

pub(super) struct Doorman(pub Rc<Door>);

impl Actor for Doorman {
    type Context = Context<Self>;
}

impl Message for Arrival {
    type Result = ();
}

impl Handler<Arrival> for Doorman {
    type Result = ();

    /// Each connection is its own task, so a panic ends that one and no other.
    fn handle(&mut self, arrival: Arrival, _: &mut Context<Self>) {
        let (door, source) = (Rc::clone(&self.0), arrival.source);
        actix::spawn(async move {
            if let Err(error) = serve(arrival, &door).await {
                tracing::debug!("connection from {source}: {error}");
            }
        });
    }
}

async fn serve(arrival: Arrival, door: &Door) -> Result<(), ChannelError> {
    let deadline = Instant::now() + arrival.time_allowed();
    let Arrival { socket, source, seat, shared, .. } = arrival;
    if let Some(stream) = shared.handshake(socket, &seat, deadline).await? {
        door.serve(stream, source, seat, deadline).await;
    }
    Ok(())
}
