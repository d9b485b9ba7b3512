//! One thread for each core, with connections dealt out among them.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix::{Actor, Arbiter, ArbiterHandle};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::Shared;
use super::connection::Connection;
use crate::repository::Commands;

/// For each worker. They only wait for the disk, and each one that has run keeps some memory.
const DISK_THREADS: usize = 16;

pub(super) struct Workers {
    shared: Arc<Shared>,
    threads: Vec<(ArbiterHandle, Commands)>,
    dealt: AtomicUsize,
}

impl Workers {
    pub async fn start(shared: &Arc<Shared>) -> io::Result<Self> {
        let mut threads = Vec::new();
        for _ in 0..std::thread::available_parallelism()?.get() {
            let (arbiter, repository) =
                (Arbiter::with_tokio_rt(runtime()?).handle(), Arc::clone(&shared.repository));
            let (started, commands) = oneshot::channel();
            arbiter.spawn_fn(move || drop(started.send(Commands::start(&repository))));
            threads.push((arbiter, commands.await.map_err(io::Error::other)?));
        }
        Ok(Self { shared: Arc::clone(shared), threads, dealt: AtomicUsize::new(0) })
    }

    pub fn serve(&self, socket: TcpStream, source: IpAddr) {
        let limits = &self.shared.repository.site().config.limits;
        let turn = self.dealt.fetch_add(1, Ordering::Relaxed) % self.threads.len();
        if let (Some(seat), Some((arbiter, commands))) =
            (self.shared.admission.admit(source, limits), self.threads.get(turn))
        {
            let connection =
                Connection::new(socket, source, seat, Arc::clone(&self.shared), commands.clone());
            arbiter.spawn_fn(|| drop(connection.start()));
        }
    }

    pub fn stop(&self) {
        for (arbiter, _) in &self.threads {
            arbiter.stop();
        }
    }
}

fn runtime() -> io::Result<impl FnOnce() -> Runtime> {
    let runtime =
        Builder::new_current_thread().enable_all().max_blocking_threads(DISK_THREADS).build()?;
    Ok(|| runtime)
}
