//! A server's connections to PostgreSQL, and how long to wait for them.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::connection::{Connection, silence};
use crate::base::fair::{Capacity, FairSemaphore, SlotPermit};
use crate::config::Database;
use crate::store::StoreError;

/// For each server. PostgreSQL's default of 100 has room for eight servers and their admins.
const CONNECTIONS: Capacity = Capacity { common: 10, reserve: 0 };
/// Writes that wait for a standby or a lock must leave connections for reads.
const WRITERS: Capacity = Capacity { common: 6, reserve: 0 };
/// For a free connection.
const WAIT_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Read,
    Write,
}

#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    database: Arc<Database>,
    connections: FairSemaphore,
    writers: FairSemaphore,
    idle: Mutex<Vec<Arc<Connection>>>,
    /// Which host was last the primary. It is tried first.
    primary: AtomicUsize,
}

/// Unless it is [given back](Lease::give_back), whatever its connection is doing is cancelled.
pub struct Lease {
    pool: Pool,
    connection: Arc<Connection>,
    turns: Vec<SlotPermit>,
    pub is_new: bool,
}

impl Pool {
    /// Connects only when asked to.
    pub fn new(database: &Database) -> Self {
        Self(Arc::new(Shared {
            database: database.clone().into(),
            connections: FairSemaphore::new(CONNECTIONS),
            writers: FairSemaphore::new(WRITERS),
            idle: Mutex::default(),
            primary: AtomicUsize::new(0),
        }))
    }

    pub async fn lease(&self, purpose: Purpose) -> Result<Lease, StoreError> {
        let turns = async {
            match purpose {
                Purpose::Read => vec![self.0.connections.take().await],
                Purpose::Write => {
                    vec![self.0.writers.take().await, self.0.connections.take().await]
                }
            }
        };
        let turns = timeout(WAIT_TIME, turns).await.map_err(|_| silence())?;
        let idle = std::iter::from_fn(|| self.0.idle.lock().pop());
        let (connection, is_new) = match { idle }.find(|idle| !idle.client.is_closed()) {
            Some(connection) => (connection, false),
            None => (self.connect().await?.into(), true),
        };
        Ok(Lease { pool: self.clone(), connection, turns, is_new })
    }

    /// For long work, outside the pool.
    pub async fn own_connection(&self) -> Result<Connection, StoreError> {
        let connection = self.connect().await?;
        let relax = "SET statement_timeout = 0; SET idle_in_transaction_session_timeout = '5min'";
        connection.run(relax).await.map(|()| connection)
    }

    async fn connect(&self) -> Result<Connection, StoreError> {
        let Shared { database, primary, .. } = &*self.0;
        let in_turn = database.hosts.iter().enumerate().cycle();
        let mut causes = Vec::new();
        for (place, host) in
            in_turn.skip(primary.load(Ordering::Relaxed)).take(database.hosts.len())
        {
            match Connection::open(database, host).await {
                Ok(connection) => {
                    primary.store(place, Ordering::Relaxed);
                    return Ok(connection);
                }
                Err(StoreError::Unavailable(cause)) if database.hosts.len() > 1 => {
                    causes.push(format!("host {}: {cause}", place + 1));
                }
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Unavailable(causes.join("; ")))
    }
}

impl Lease {
    pub fn give_back(mut self) {
        self.pool.0.idle.lock().push(Arc::clone(&self.connection));
        self.turns.clear();
    }

    /// What has gone wrong with this connection has probably gone wrong with the idle ones too.
    pub fn close_all(self) {
        self.pool.0.idle.lock().clear();
    }
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for Lease {
    /// The turns last until the backend has stopped, so that it still counts towards the limit.
    fn drop(&mut self) {
        let (connection, turns) = (Arc::clone(&self.connection), std::mem::take(&mut self.turns));
        if let Some(runtime) = Handle::try_current().ok().filter(|_| !turns.is_empty()) {
            runtime.spawn(async move {
                connection.cancel().await;
                drop((connection, turns));
            });
        }
    }
}
