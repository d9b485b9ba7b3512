//! Connections to PostgreSQL, and how long to wait for them.

use std::error::Error;
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, Object, PoolError};
use openssl::error::ErrorStack;
use openssl::ssl::{SslConnector, SslFiletype, SslMethod, SslVersion};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use postgres_openssl::MakeTlsConnector;
use tokio::time::timeout;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::error::SqlState;

use crate::config::{Database, DatabaseTls};
use crate::files::{self, FileError};
use crate::store::StoreError;

/// For each server. PostgreSQL's default of 100 has room for eight servers and their admins.
const CONNECTIONS: usize = 10;
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// For a free connection, or a new one to any of the URL's hosts.
const WAIT_TIME: Duration = Duration::from_secs(5);
const STEP_TIME: Duration = Duration::from_secs(60);

/// Whatever the database's defaults, a commit must be durable and each statement must see the
/// latest one. A server that hangs in a transaction must not keep its rows locked.
const SESSION: &str = "
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '15s';
    SET statement_timeout = '15s'";

#[derive(Clone)]
pub struct Pool(deadpool_postgres::Pool);

impl Pool {
    /// Connects only when asked to.
    pub fn new(database: &Database) -> Result<Self, StoreError> {
        let mut settings = database.connection.clone();
        // A standby may not have heard of the latest lock.
        settings.target_session_attrs(TargetSessionAttrs::ReadWrite);
        settings.connect_timeout(settings.get_connect_timeout().copied().unwrap_or(CONNECT_TIME));
        settings.application_name(settings.get_application_name().unwrap_or("procura").to_owned());
        if let Some(path) = &database.password_file {
            settings.password(files::read_text(path)?.expose().trim_ascii_end());
        }
        let prepare = Hook::async_fn(|client: &mut ClientWrapper, _| {
            Box::pin(async move { client.batch_execute(SESSION).await.map_err(HookError::Backend) })
        });
        let manager = Manager::new(settings, connector(database.tls.as_ref())?);
        let pool =
            deadpool_postgres::Pool::builder(manager).max_size(CONNECTIONS).post_create(prepare);
        Ok(Self(pool.build().map_err(StoreError::unavailable)?))
    }

    pub async fn connection(&self) -> Result<Object, StoreError> {
        timeout(WAIT_TIME, self.0.get()).await.map_err(|_| silence())?.map_err(
            |error| match error {
                PoolError::Backend(cause) => cause.into(),
                other => StoreError::unavailable(other),
            },
        )
    }

    /// For long work. It leaves the pool, so closing it ends its transaction and its locks.
    pub async fn own_connection(&self) -> Result<ClientWrapper, StoreError> {
        let client = Object::take(self.connection().await?);
        let relax = "SET statement_timeout = 0; SET idle_in_transaction_session_timeout = '5min'";
        patiently(client.batch_execute(relax)).await?;
        Ok(client)
    }

    /// A connection that has gone silent is closed, and so are the idle ones, which probably have too.
    pub fn discard(&self, connection: Object) -> StoreError {
        drop(Object::take(connection));
        self.0.retain(|_, _| false);
        silence()
    }
}

/// For one step of long work, which may have to wait for another's lock.
pub async fn patiently<T>(
    step: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, StoreError> {
    let late = |_| {
        StoreError::unavailable(
            "PostgreSQL does not answer, or a backup, restore or key rotation holds it",
        )
    };
    Ok(timeout(STEP_TIME, step).await.map_err(late)??)
}

fn silence() -> StoreError {
    StoreError::unavailable("PostgreSQL does not answer")
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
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

fn connector(tls: Option<&DatabaseTls>) -> Result<MakeTlsConnector, StoreError> {
    let mut builder =
        SslConnector::builder(SslMethod::tls_client()).map_err(StoreError::unavailable)?;
    let Some(tls) = tls else {
        return Ok(MakeTlsConnector::new(builder.build()));
    };
    builder.set_min_proto_version(Some(SslVersion::TLS1_2)).map_err(StoreError::unavailable)?;
    // A new store, so that these are the only roots.
    builder.set_cert_store(
        roots(files::read_text(&tls.roots)?.expose()).ok().flatten().ok_or_else(|| {
            FileError::invalid(&tls.roots, "sslrootcert must hold certificates in PEM")
        })?,
    );
    if let Some((certificate, key)) = &tls.identity {
        builder
            .set_certificate_chain_file(certificate)
            .map_err(|error| FileError::invalid(certificate, error))?;
        builder
            .set_private_key_file(key, SslFiletype::PEM)
            .map_err(|error| FileError::invalid(key, error))?;
    }
    let (mut connector, checks_host_name) =
        (MakeTlsConnector::new(builder.build()), tls.checks_host_name);
    connector.set_callback(move |connection, _| {
        connection.set_verify_hostname(checks_host_name);
        Ok(())
    });
    Ok(connector)
}

fn roots(pem: &[u8]) -> Result<Option<openssl::x509::store::X509Store>, ErrorStack> {
    let (mut store, certificates) = (X509StoreBuilder::new()?, X509::stack_from_pem(pem)?);
    let is_empty = certificates.is_empty();
    certificates.into_iter().try_for_each(|certificate| store.add_cert(certificate))?;
    Ok((!is_empty).then(|| store.build()))
}
