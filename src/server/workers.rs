//! One thread for each core, with connections dealt out among them.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix::{Actor, Addr, Arbiter, ArbiterHandle};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::https::HttpsActor;
use super::shared::Shared;
use crate::base::fair::DISK_THREADS;
use crate::doors::myproxy::Connection;
use crate::https::{HttpServer, Route};
use crate::net::accepted::AcceptedConnection;
use crate::net::gsi::Port;
use crate::repository::Commands;

pub(super) struct Workers {
    shared: Arc<Shared>,
    threads: Vec<Worker>,
    dealt: AtomicUsize,
}

struct Worker {
    arbiter: ArbiterHandle,
    commands: Commands,
    https_actor: Option<Addr<HttpsActor>>,
}

impl Worker {
    /// On the worker's own thread.
    async fn start(shared: Arc<Shared>, routes: Option<Arc<[Route]>>) -> io::Result<Self> {
        let commands = Commands::start(&shared.repository);
        let https_actor = match routes {
            Some(routes) => Some(
                HttpsActor(
                    HttpServer::open(routes, Arc::clone(&shared.repository), commands.clone())
                        .await?
                        .into(),
                )
                .start(),
            ),
            None => None,
        };
        Ok(Self { arbiter: Arbiter::current(), commands, https_actor })
    }
}

impl Workers {
    pub async fn start(shared: &Arc<Shared>, routes: Option<Arc<[Route]>>) -> io::Result<Self> {
        let mut threads = Vec::new();
        for _ in 0..std::thread::available_parallelism()?.get() {
            let ((started, worker), shared, routes) =
                (oneshot::channel(), Arc::clone(shared), routes.clone());
            Arbiter::with_tokio_rt(runtime()?).spawn_fn(move || {
                actix::spawn(async { drop(started.send(Worker::start(shared, routes).await)) });
            });
            threads.push(worker.await.map_err(io::Error::other)??);
        }
        Ok(Self { shared: Arc::clone(shared), threads, dealt: AtomicUsize::new(0) })
    }

    pub fn serve(&self, port: Port, socket: TcpStream, source: IpAddr) {
        let limits = &self.shared.repository.site().config.limits;
        let turn = self.dealt.fetch_add(1, Ordering::Relaxed) % self.threads.len();
        let (Some(permit), Some(worker)) =
            (self.shared.admission.admit(source, limits), self.threads.get(turn))
        else {
            return;
        };
        let accepted = AcceptedConnection {
            socket,
            source,
            permit: permit.into(),
            acceptor: self.shared.acceptor.read().clone(),
        };
        match port {
            Port::MyProxy => {
                let connection = Connection::new(
                    accepted,
                    Arc::clone(&self.shared.repository),
                    worker.commands.clone(),
                );
                worker.arbiter.spawn_fn(|| drop(connection.start()));
            }
            // The mailbox has no bound, but each connection holds a permit.
            Port::Https => worker
                .https_actor
                .iter()
                .zip([accepted])
                .for_each(|(https_actor, accepted)| https_actor.do_send(accepted)),
        }
    }

    pub fn stop(&self) {
        for worker in &self.threads {
            worker.arbiter.stop();
        }
    }
}

fn runtime() -> io::Result<impl FnOnce() -> Runtime> {
    let threads = DISK_THREADS.common + DISK_THREADS.reserve;
    let runtime =
        Builder::new_current_thread().enable_all().max_blocking_threads(threads).build()?;
    Ok(|| runtime)
}
