//! The actor that serves one worker's HTTPS connections, and the port's address.

use std::net::SocketAddr;
use std::rc::Rc;

use actix::{Actor, Context, Handler, Message};

use super::reload::Loaded;
use crate::base::fair::Source;
use crate::https::HttpServer;
use crate::net::accepted::AcceptedConnection;

pub(super) struct HttpsActor(pub Rc<HttpServer>);

impl Actor for HttpsActor {
    type Context = Context<Self>;
}

impl Message for AcceptedConnection {
    type Result = ();
}

impl Handler<AcceptedConnection> for HttpsActor {
    type Result = ();

    /// Each connection is its own task, so a panic ends that one and no other.
    fn handle(&mut self, accepted: AcceptedConnection, _: &mut Context<Self>) {
        let (server, source) = (Rc::clone(&self.0), accepted.source);
        actix::spawn(Source::of(source).run(async move {
            if let Err(error) = server.serve(accepted).await {
                tracing::debug!("connection from {source}: {error}");
            }
        }));
    }
}

/// Where a browser should go: a name that the host certificate has, if one can be found.
pub(super) fn origin(address: SocketAddr, loaded: &Loaded) -> String {
    let listen = loaded.site.config.https.listen.as_ref();
    let listen = listen.filter(|_| !address.ip().is_unspecified());
    let listen = listen.map(|(host, _)| host.trim_matches(['[', ']']));
    let machine = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let local = address.ip().is_loopback().then_some("localhost");
    let likely: Vec<_> = [listen, local, machine.as_deref()].into_iter().flatten().collect();
    let named = loaded.host.chain().leaf().host_name(&likely);
    match named.as_deref().or(likely.first().copied()).unwrap_or("localhost") {
        host if host.contains(':') => format!("https://[{host}]:{}", address.port()),
        host => format!("https://{host}:{}", address.port()),
    }
}
