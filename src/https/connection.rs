//! HTTP/1.1 over a connection that the server has accepted, within the server's limits.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::{HttpService, KeepAlive};
use actix_service::{Service, ServiceFactory, map_config};
use actix_web::App;
use actix_web::dev::AppConfig;
use futures_util::future::LocalBoxFuture;
use tokio::time::Instant;

use super::pacing::Paced;
use super::peer::{BETWEEN_REQUESTS, PEER, Peer};
use super::routes::{self, Route};
use crate::net::accepted::{AcceptedConnection, Established};
use crate::net::gsi::{ChannelError, Port, peer_chain};
use crate::repository::{Commands, Repository};

/// One worker thread's copy of the routes.
pub struct HttpServer {
    repository: Arc<Repository>,
    commands: Commands,
    speak: Box<dyn Fn(Paced) -> LocalBoxFuture<'static, ()>>,
}

impl HttpServer {
    pub async fn open(
        routes: Arc<[Route]>,
        repository: Arc<Repository>,
        commands: Commands,
    ) -> io::Result<Self> {
        let app = App::new().configure(|app| routes::install(app, &routes));
        let app = map_config(app, |()| AppConfig::default());
        // actix's own timers stop at a request's first byte, so `Peer` keeps the time instead.
        let factory = HttpService::build()
            .keep_alive(KeepAlive::Os)
            .client_request_timeout(Duration::ZERO)
            .client_disconnect_timeout(Duration::from_secs(1))
            .h1(app);
        let service = factory
            .new_service(())
            .await
            .map_err(|()| io::Error::other("the routes are broken"))?;
        let speak = move |stream: Paced| -> LocalBoxFuture<'static, ()> {
            let conversation = service.call((stream, None));
            Box::pin(async move {
                conversation.await.unwrap_or_else(|error| tracing::debug!("HTTPS: {error}"))
            })
        };
        Ok(Self { repository, commands, speak: Box::new(speak) })
    }

    /// The first request's head must have come by the connection's deadline.
    pub async fn serve(&self, accepted: AcceptedConnection) -> Result<(), ChannelError> {
        let limits = self.repository.site().config.limits.clone();
        let Some(Established { stream, source, permit, deadline }) =
            accepted.handshake(Port::Https, &limits).await?
        else {
            return Ok(());
        };
        let peer = Rc::new(Peer {
            source,
            chain: peer_chain(stream.ssl()).map_err(|error| error.to_string()),
            permit,
            repository: Arc::clone(&self.repository),
            commands: self.commands.clone(),
            idle_until: Some(deadline.min(Instant::now() + BETWEEN_REQUESTS)).into(),
            reading: Rc::default(),
        });
        let stream = Paced::new(stream, Rc::clone(&peer.reading), Arc::clone(&peer.permit));
        tokio::select! {
            // First, so that a reply which is ready leaves before a dismissal is heard.
            biased;
            () = PEER.scope(Rc::clone(&peer), (self.speak)(stream)) => {}
            () = peer.permit.dismissed() => {}
            () = peer.has_waited_too_long() => {}
        }
        Ok(())
    }
}
