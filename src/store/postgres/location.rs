//! The schema: creating it, and putting a new table of rows in the old one's place.
//!
//! ```text
//! procura_store        one row: the schema's version, and the seal key's id
//! procura_rows_KEY_ID  key and sealed, both bytea
//! ```

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

use super::Postgres;
use super::connection::{BEGIN_DURABLY, Connection};
use super::pool::Pool;
use super::statements::{self, Statements, table};
use crate::config::Database;
use crate::store::StoreError;
use crate::store::backend::{Backend, DatabaseLocation, Page, Replacement};

const VERSION: i32 = 1;
/// "procura" in ASCII.
const LOCK: i64 = 0x0070_726f_6375_7261;
const INCOMING: &str = "procura_incoming";
const BETWEEN_LOCK_ATTEMPTS: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct PostgresLocation {
    pool: Pool,
    connection: Arc<Connection>,
}

impl PostgresLocation {
    pub async fn connect(database: &Database) -> Result<Self, StoreError> {
        let pool = Pool::new(database);
        Ok(Self { connection: pool.own_connection().await?.into(), pool })
    }

    /// Holds a lock in the database until it is dropped, so that servers which start
    /// together, and commands which replace the rows, take turns.
    pub async fn locked(self) -> Result<Self, StoreError> {
        self.execute("SELECT pg_advisory_lock($1)", &[&LOCK]).await?;
        Ok(self)
    }

    async fn run(&self, sql: &str) -> Result<(), StoreError> {
        self.connection.run(sql).await
    }

    async fn execute(&self, sql: &str, values: &[&(dyn ToSql + Sync)]) -> Result<u64, StoreError> {
        self.connection.patiently(self.connection.client.execute(sql, values)).await
    }

    async fn commit(&self) -> Result<(), StoreError> {
        self.connection.patiently(self.connection.commit()).await
    }

    /// Takes the lock that dropping needs, after the savepoint `unlocked`. Readers queue behind
    /// whoever waits for that lock, and `pg_dump` may keep it away for long, so each wait is short.
    async fn lock_out_readers(&self, table: &str) -> Result<(), StoreError> {
        let client = &self.connection.client;
        let lock = format!(
            "SET LOCAL lock_timeout = '100ms'; LOCK TABLE {table}; SET LOCAL lock_timeout = 0"
        );
        self.run("SAVEPOINT unlocked").await?;
        let attempts = async {
            loop {
                match client.batch_execute(&lock).await {
                    Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {}
                    settled => return settled,
                }
                client.batch_execute("ROLLBACK TO unlocked").await?;
                tokio::time::sleep(BETWEEN_LOCK_ATTEMPTS).await;
            }
        };
        self.connection.patiently(attempts).await
    }

    /// Within a transaction.
    async fn set_key_id(&self, key_id: &str) -> Result<(), StoreError> {
        self.run(
            "CREATE TABLE IF NOT EXISTS procura_store (version integer NOT NULL, key_id text NOT NULL);
             DELETE FROM procura_store",
        )
        .await?;
        let insert = "INSERT INTO procura_store VALUES ($1, $2)";
        self.execute(insert, &[&VERSION, &key_id]).await.map(drop)
    }
}

#[async_trait]
impl DatabaseLocation for PostgresLocation {
    async fn key_ids(&self) -> Result<Vec<String>, StoreError> {
        let exists = "SELECT WHERE to_regclass('procura_store') IS NOT NULL";
        if self.execute(exists, &[]).await? == 0 {
            return Ok(Vec::new());
        }
        let row = self.connection.client.query_one("SELECT * FROM procura_store", &[]);
        let row = self.connection.patiently(row).await?;
        match row.try_get("version")? {
            VERSION => Ok(vec![row.try_get("key_id")?]),
            newer => Err(StoreError::NewerFormat(u8::try_from(newer).unwrap_or(u8::MAX))),
        }
    }

    async fn open(&self, key_id: &str) -> Result<Arc<dyn Backend>, StoreError> {
        let table = table(key_id)?;
        if self.key_ids().await?.is_empty() {
            self.run(&format!("{BEGIN_DURABLY}; {}", statements::create(&table))).await?;
            self.set_key_id(key_id).await?;
            self.commit().await?;
        }
        Ok(Arc::new(Postgres { pool: self.pool.clone(), sql: Statements::for_table(&table) }))
    }

    async fn replace(&self, key_id: &str) -> Result<Box<dyn Replacement>, StoreError> {
        let present = self.key_ids().await?.first().map(|id| table(id)).transpose()?;
        // The last commit keeps readers out while it waits for the standby, so that must be there.
        if present.is_some() {
            self.connection.patiently(self.connection.await_standby()).await?;
        }
        self.run(&format!("{BEGIN_DURABLY}; {}", statements::create(INCOMING))).await?;
        if let Some(present) = &present {
            // A dump that is under way is waited out here, while writing goes on too.
            self.lock_out_readers(present).await?;
            self.run("ROLLBACK TO unlocked").await?;
            // Reading goes on. A write waits, and is then refused, so none is acknowledged and lost.
            self.run(&format!("LOCK TABLE {present} IN EXCLUSIVE MODE")).await?;
        }
        Ok(Box::new(Incoming { location: self.clone(), present, key_id: key_id.into() }))
    }
}

/// One transaction, which ends with the connection unless it is installed.
struct Incoming {
    location: PostgresLocation,
    present: Option<String>,
    key_id: String,
}

#[async_trait]
impl Replacement for Incoming {
    async fn add(&mut self, rows: Page) -> Result<(), StoreError> {
        let (keys, sealed): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        let insert =
            format!("INSERT INTO {INCOMING} SELECT * FROM unnest($1::bytea[], $2::bytea[])");
        self.location.execute(&insert, &[&keys, &sealed]).await.map(drop)
    }

    async fn install(self: Box<Self>) -> Result<(), StoreError> {
        let Self { location, present, key_id } = *self;
        if let Some(present) = present {
            location.lock_out_readers(&present).await?;
            location.run(&format!("DROP TABLE {present}")).await?;
        }
        location.run(&format!("ALTER TABLE {INCOMING} RENAME TO {}", table(&key_id)?)).await?;
        location.set_key_id(&key_id).await?;
        location.commit().await.map_err(|error| {
            StoreError::Unavailable(format!(
                "the change may or may not have been made, so keep a copy of each seal key: {error}"
            ))
        })
    }
}
