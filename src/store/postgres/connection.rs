//! One connection to PostgreSQL: making it, and ending its work when nobody waits for that.

use std::collections::HashMap;
use std::error::Error as _;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use postgres_openssl::MakeTlsConnector;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{AsyncMessage, Client, Error, Statement};

use super::tls;
use crate::base::{fair, files};
use crate::config::{Database, DatabaseHost};
use crate::store::StoreError;

const STEP_TIME: Duration = Duration::from_secs(60);
const CANCEL_TIME: Duration = Duration::from_secs(3);

/// Whatever the database's defaults, each statement must see the latest commit. A server that
/// hangs in a transaction must not keep its rows locked.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '15s';
    SET statement_timeout = '15s'";

/// A reload of PostgreSQL can turn `synchronous_commit` off at any time, so each transaction
/// fixes its own. Any other value is the site's choice.
pub const BEGIN_DURABLY: &str = "
    BEGIN;
    SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)";

/// Closing it ends its transaction and its locks.
pub struct Connection {
    pub client: Client,
    driver: AbortHandle,
    tls: MakeTlsConnector,
    statements: Mutex<HashMap<String, Statement>>,
    was_warned: Arc<AtomicBool>,
}

impl Connection {
    /// To the first of the host's addresses at which a primary answers in time.
    pub async fn open(database: &Arc<Database>, host: &DatabaseHost) -> Result<Self, StoreError> {
        let addresses: Vec<Option<IpAddr>> = match (&host.name, host.address) {
            (Host::Tcp(name), None) => {
                let lookup = tokio::net::lookup_host((name.as_str(), host.port));
                let found = timeout(database.connect_time, lookup).await.map_err(|_| silence())?;
                let unknown =
                    |error| StoreError::unavailable(format!("PostgreSQL's host: {error}"));
                found.map_err(unknown)?.map(|found| Some(found.ip())).collect()
            }
            (_, address) => vec![address],
        };
        let mut outcome = Err(silence());
        for address in addresses {
            let start_up = timeout(database.connect_time, Self::start(database, host, address));
            outcome = start_up.await.unwrap_or_else(|_| Err(silence()));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn start(
        database: &Arc<Database>,
        host: &DatabaseHost,
        address: Option<IpAddr>,
    ) -> Result<Self, StoreError> {
        // Read each time, since passwords and certificates are changed under running servers.
        let database = Arc::clone(database);
        let read_files = move || {
            let mut settings = database.session.clone();
            if let Some(path) = &database.password_file {
                settings.password(files::read_text(path)?.expose().trim_ascii_end());
            }
            Ok::<_, StoreError>((settings, tls::connector(database.tls.as_ref())?))
        };
        let (mut settings, tls) =
            fair::off_thread(read_files).await.map_err(StoreError::unavailable)??;
        match &host.name {
            Host::Tcp(name) => settings.host(name),
            Host::Unix(directory) => settings.host_path(directory).ssl_mode(SslMode::Disable),
        };
        if let Some(address) = address {
            settings.hostaddr(address);
        }
        let (client, mut socket) = settings.port(host.port).connect(tls.clone()).await?;

        let was_warned = Arc::new(AtomicBool::new(false));
        let warning = Arc::clone(&was_warned);
        let driver = tokio::spawn(async move {
            let mut messages = futures_util::stream::poll_fn(|task| socket.poll_message(task));
            while let Some(Ok(message)) = messages.next().await {
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                {
                    warning.store(true, Ordering::Relaxed);
                }
            }
        });
        let driver = driver.abort_handle();
        let connection = Self { client, driver, tls, statements: Mutex::default(), was_warned };
        connection.client.batch_execute(SESSION).await?;
        connection.check_is_primary().await?;
        Ok(connection)
    }

    pub async fn prepared(&self, sql: &str) -> Result<Statement, Error> {
        if let Some(statement) = self.statements.lock().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(sql).await?;
        self.statements.lock().insert(sql.into(), statement.clone());
        Ok(statement)
    }

    /// A standby, or a primary that has been stood down, may not have heard of the latest DESTROY.
    pub async fn check_is_primary(&self) -> Result<(), StoreError> {
        let writable = "SELECT WHERE current_setting('transaction_read_only') = 'off'";
        match self.client.execute(&self.prepared(writable).await?, &[]).await? {
            0 => Err(StoreError::unavailable("PostgreSQL does not allow writes, so is no primary")),
            _ => Ok(()),
        }
    }

    /// When its wait for the standby is cancelled, PostgreSQL reports success with a warning.
    pub async fn commit(&self) -> Result<(), StoreError> {
        self.was_warned.store(false, Ordering::Relaxed);
        self.client.batch_execute("COMMIT").await?;
        match self.was_warned.load(Ordering::Relaxed) {
            true => Err(StoreError::unavailable("PostgreSQL's standby has not confirmed a write")),
            false => Ok(()),
        }
    }

    /// A write whose wait was cancelled can be read before any standby has it. Once a later
    /// write is confirmed, so is that one.
    pub async fn await_standby(&self) -> Result<(), StoreError> {
        let touch = format!("{BEGIN_DURABLY}; UPDATE procura_store SET version = version");
        self.client.batch_execute(&touch).await?;
        self.commit().await
    }

    /// A backend that waits for a lock or a standby does not notice that its client has left.
    pub async fn cancel(&self) {
        let until_idle = async {
            self.client.cancel_token().cancel_query(self.tls.clone()).await?;
            self.client.batch_execute("").await
        };
        let _ = timeout(CANCEL_TIME, until_idle).await;
    }

    /// For one step of long work, which may have to wait for another's lock.
    pub async fn patiently<T, E: Into<StoreError>>(
        &self,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, StoreError> {
        let Ok(outcome) = timeout(STEP_TIME, step).await else {
            self.cancel().await;
            return Err(held_up());
        };
        outcome.map_err(Into::into)
    }

    pub async fn run(&self, sql: &str) -> Result<(), StoreError> {
        self.patiently(self.client.batch_execute(sql)).await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub fn silence() -> StoreError {
    StoreError::unavailable("PostgreSQL does not answer")
}

fn held_up() -> StoreError {
    StoreError::unavailable(
        "PostgreSQL does not answer, waits for its standby, or is held by a backup, pg_dump, restore or key rotation",
    )
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        // Only the message: the details of a database's error may quote a row.
        let cause = match (error.as_db_error(), error.source()) {
            (Some(reported), _) if *reported.code() == SqlState::UNDEFINED_TABLE => {
                "the rows for this seal key are gone; if it was changed, restart with the new one"
                    .into()
            }
            (Some(reported), _) => reported.message().into(),
            (None, Some(source)) => format!("{error}: {source}"),
            (None, None) => error.to_string(),
        };
        Self::Unavailable(format!("PostgreSQL: {cause}"))
    }
}
