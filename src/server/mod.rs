//! The running server: start-up, listeners, one actor per connection, shutdown.

mod doors;
mod health;
mod https;
pub mod inetd;
mod listen;
mod options;
mod reload;
mod shared;
mod workers;

pub use options::{Options, StartError};

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use crate::audit::{Audit, Durability, Entry};
use crate::net::admission::Admission;
use crate::net::gsi::Port;
use crate::repository::Repository;
use crate::store::{AdminSocket, StorageDirectory, StoreError};
use reload::{Loaded, Watcher};
use shared::Shared;
use workers::Workers;

/// The principal of the audit lines that the server writes about itself.
const ITSELF: &str = "SERVER";
/// At shutdown, how long a connection may still take to send its request.
const IDLE_GRACE: Duration = Duration::from_secs(3);
/// At shutdown, how long requests may take to finish. Under systemd's own 90 s.
const RUNNING_GRACE: Duration = Duration::from_secs(60);

pub struct Server {
    shared: Arc<Shared>,
    port: u16,
    https_address: Option<SocketAddr>,
    workers: Arc<Workers>,
    accepting: JoinSet<()>,
    /// The admin socket, the sweeper and the doors' upkeep, which run for as long as the store is held.
    background_tasks: JoinSet<()>,
    watcher: Watcher,
    signals: [Signal; 3],
}

impl Server {
    /// Returns once connections are being served. Needs a running actix system.
    pub async fn start(options: Options) -> Result<Self, StartError> {
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        // A limit on the size of files then fails the write, and does not end the process.
        drop(signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
        let loaded = Loaded::new(&options)?;
        let directory = StorageDirectory::configured(&options.storage, &loaded.site.config);
        let store = directory.open().await?;
        if directory.awaits_its_token() {
            tracing::warn!("seal_key_token does not guard the seal key until rotate-key is run");
        }
        directory.note_config(&options.config).map_err(StoreError::from)?;
        // Before anybody can ask, so that no credential seems absent and no name seems free.
        let progress = |done, total| tracing::info!("importing: {done} of {total} credentials");
        store.import(directory.path(), progress).await?.log(directory.path());
        let admin_socket = AdminSocket::bind(directory.path(), &store).map_err(StoreError::from)?;
        let listeners = listen::bind(options.host.as_deref(), options.port)?;
        let https_listeners = match &loaded.site.config.https.listen {
            Some((host, port)) => listen::bind(Some(host), *port)?,
            None => Vec::new(),
        };
        let addresses_of = |listeners: &[TcpListener]| {
            listeners.iter().map(TcpListener::local_addr).collect::<io::Result<Vec<_>>>()
        };
        let (addresses, https_addresses) =
            (addresses_of(&listeners)?, addresses_of(&https_listeners)?);
        let https_address = https_addresses.first().copied();

        let audit = Audit::start(directory.path())?;
        let repository = Repository::start(store, audit, loaded.site.clone(), options.key_bits)?;
        let start = Entry::granted(ITSELF, "START").with_detail(env!("CARGO_PKG_VERSION"));
        repository.audit().append(start, Durability::Durable).await?;
        let mut background_tasks = JoinSet::new();
        background_tasks.spawn(Arc::clone(&repository).keep_store_swept());
        let changed = Arc::clone(&repository);
        let origin = https_address.map(|address| https::origin(address, &loaded));
        background_tasks.spawn(
            admin_socket.serve(options.paths(&directory, origin), move || changed.close_keys()),
        );

        let shared = Arc::new(Shared {
            repository,
            acceptor: Arc::new(loaded.acceptor.clone().into()),
            admission: Admission::new(),
        });
        let routes = https_address.map(|_| doors::open(&shared, &options, &mut background_tasks));
        let workers = Arc::new(Workers::start(&shared, routes).await?);
        let watcher = Watcher::start(options, loaded, Arc::clone(&shared))?;
        let mut accepting = JoinSet::new();
        for (port, listeners) in [(Port::MyProxy, listeners), (Port::Https, https_listeners)] {
            for listener in listeners {
                accepting.spawn(listen::accept_all(listener, port, Arc::clone(&workers)));
            }
        }
        https_addresses.iter().for_each(|address| tracing::info!("serving https://{address}"));
        addresses.iter().for_each(|address| tracing::info!("listening on {address}"));
        let port = addresses.first().map_or(0, SocketAddr::port);
        Ok(Self {
            shared,
            port,
            https_address,
            workers,
            accepting,
            background_tasks,
            watcher,
            signals,
        })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn https_address(&self) -> Option<SocketAddr> {
        self.https_address
    }

    /// Serves until SIGTERM or SIGINT. SIGHUP reloads.
    pub async fn run(self) {
        self.run_until(std::future::pending()).await;
    }

    pub async fn run_for_one_connection(self) {
        let admission = Arc::clone(&self.shared.admission);
        self.run_until(admission.first_closed()).await;
    }

    async fn run_until(mut self, done: impl Future<Output = ()>) {
        let mut done = std::pin::pin!(done);
        let [terminate, interrupt, hangup] = &mut self.signals;
        loop {
            tokio::select! {
                () = &mut done => break,
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => self.watcher.reload_now(),
            }
        }
        self.stop().await;
    }

    /// Stops accepting, and lets running requests finish.
    pub async fn stop(mut self) {
        tracing::info!("stopping");
        self.accepting.shutdown().await;
        let admission = &self.shared.admission;
        if tokio::time::timeout(IDLE_GRACE, admission.all_closed()).await.is_err() {
            admission.dismiss_idle();
            if tokio::time::timeout(RUNNING_GRACE, admission.all_closed()).await.is_err() {
                tracing::warn!("some requests did not finish in time");
            }
        }
        self.background_tasks.shutdown().await;
        self.workers.stop();
        let audit = self.shared.repository.audit();
        audit.note(Entry::granted(ITSELF, "STOP"), Durability::Last).await;
        if let Some(hash) = audit.last_hash() {
            tracing::info!("the audit trail ends with the hash {hash}");
        }
    }
}
