//! HTTP/1.1 over a connection that the server has accepted, within the server's limits.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::{HttpService, KeepAlive};
use actix_service::{Service, ServiceFactory, map_config};
use actix_web::App;
use actix_web::dev::AppConfig;
use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, sleep_until};

use super::pacing::{Paced, Reading};
use super::{Web, routes};
use crate::net::admission::{Busy, ConnectionPermit};
use crate::net::gsi::{Stream, peer_chain};
use crate::pki::Chain;
use crate::repository::Commands;

/// For a reply to be read and the next request's head to arrive. Longer than scrapers' usual minute.
const BETWEEN_REQUESTS: Duration = Duration::from_secs(75);

tokio::task_local! {
    /// A connection's requests all run in its own task.
    pub(super) static PEER: Rc<Peer>;
}

pub struct Peer {
    pub source: IpAddr,
    /// Not yet verified. That is done for each request, so that a revocation counts at once.
    pub chain: Result<Option<Chain>, String>,
    pub permit: Arc<ConnectionPermit>,
    pub web: Arc<Web>,
    pub commands: Commands,
    /// `None` while a request runs, which has a deadline of its own.
    idle_until: Cell<Option<Instant>>,
    reading: Rc<Reading>,
}

impl Peer {
    pub fn begin_request(&self) -> Result<(), Busy> {
        self.reading.expect_nothing();
        self.idle_until.set(None);
        self.permit.begin_request()
    }

    pub async fn receive_body<T>(
        &self,
        declared: usize,
        receive: impl Future<Output = T>,
    ) -> Result<T, Busy> {
        self.reading.expect_body(declared);
        let received = self.permit.wait_for_client(receive).await;
        self.reading.expect_nothing();
        received
    }

    pub fn end_request(&self) {
        self.reading.expect_head();
        self.permit.end_request();
        self.idle_until.set(Some(Instant::now() + BETWEEN_REQUESTS));
    }

    async fn has_waited_too_long(&self) {
        loop {
            match self.idle_until.get() {
                Some(deadline) if deadline <= Instant::now() => return,
                deadline => {
                    sleep_until(deadline.unwrap_or(Instant::now() + BETWEEN_REQUESTS)).await
                }
            }
        }
    }
}

/// One worker thread's copy of the routes.
pub struct HttpServer {
    web: Arc<Web>,
    commands: Commands,
    speak: Box<dyn Fn(Paced) -> LocalBoxFuture<'static, ()>>,
}

impl HttpServer {
    pub async fn open(web: Arc<Web>, commands: Commands) -> io::Result<Self> {
        let app = map_config(App::new().configure(routes::install), |()| AppConfig::default());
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
        Ok(Self { web, commands, speak: Box::new(speak) })
    }

    /// The first request's head must have come by `deadline`.
    pub async fn serve(
        &self,
        stream: Stream,
        source: IpAddr,
        permit: Arc<ConnectionPermit>,
        deadline: Instant,
    ) {
        let peer = Rc::new(Peer {
            source,
            chain: peer_chain(stream.ssl()).map_err(|error| error.to_string()),
            permit,
            web: Arc::clone(&self.web),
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
    }
}
