//! PostgreSQL, which any number of servers can share.
//!
//! Each read goes to the database, so a write holds on every server at once.

mod connection;
mod location;
mod pool;
mod statements;
mod tls;

pub(super) use location::PostgresLocation;

use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::{BoxFuture, try_join, try_join_all};
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::timeout;
use tokio_postgres::Error;

use super::StoreError;
use super::backend::{Backend, Change, Page, Revision, RowKey, Snapshot};
use connection::{BEGIN_DURABLY, Connection, silence};
use pool::{Pool, Purpose};
use statements::Statements;

const READ_TIME: Duration = Duration::from_secs(3);
/// A commit may wait for a disk and a standby.
const WRITE_TIME: Duration = Duration::from_secs(10);
const SNAPSHOT_PAGE_ROWS: i64 = 256;

pub(super) struct Postgres {
    pool: Pool,
    sql: Statements,
}

impl Postgres {
    /// What was read counts only if the database is still the primary afterwards. A connection
    /// that fails may be left over from before a failover, so a new one gets a try.
    async fn read<T>(
        &self,
        work: impl for<'a> Fn(&'a Connection, &'a Statements) -> BoxFuture<'a, Result<T, Error>>,
    ) -> Result<T, StoreError> {
        let mut may_retry = true;
        loop {
            let lease = self.pool.lease(Purpose::Read).await?;
            let both = try_join(work(&lease, &self.sql).err_into(), lease.check_is_primary());
            let outcome = timeout(READ_TIME, both).await;
            may_retry &= !lease.is_new && outcome.is_ok();
            match outcome.unwrap_or_else(|_| Err(silence())) {
                Ok((found, ())) => {
                    lease.give_back();
                    return Ok(found);
                }
                Err(error) => {
                    lease.close_all();
                    if !std::mem::take(&mut may_retry) {
                        return Err(error);
                    }
                }
            }
        }
    }

    async fn write(&self, connection: &Connection, changes: &[Change]) -> Result<bool, StoreError> {
        // Prepared first, or each change would prepare its own, and they would lose their order.
        for statement in [&self.sql.get, &self.sql.insert, &self.sql.update, &self.sql.delete] {
            connection.prepared(statement).await?;
        }
        if changes.is_empty() {
            return connection.await_standby().await.map(|()| true);
        }
        let begin = connection.client.batch_execute(BEGIN_DURABLY);
        let each = changes.iter().map(|change| apply(connection, &self.sql, change));
        if try_join(begin, try_join_all(each)).await?.1.contains(&false) {
            return Ok(connection.client.batch_execute("ROLLBACK").await.map(|()| false)?);
        }
        connection.commit().await.map(|()| true)
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(|connection, sql| row(connection, &sql.get, key.clone()).boxed()).await
    }

    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError> {
        let limit = limit.try_into().unwrap_or(i64::MAX);
        self.read(|on, sql| page(on, &sql.scan, prefix.clone(), after.clone(), limit).boxed()).await
    }

    async fn revisions(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Revision)>, StoreError> {
        let limit = limit.try_into().unwrap_or(i64::MAX);
        let starts = self
            .read(|on, sql| page(on, &sql.revisions, prefix.clone(), after.clone(), limit).boxed());
        Ok(starts.await?.into_iter().map(|(key, start)| (key, Revision::of(&start))).collect())
    }

    /// Never tries again: after a lost connection, nobody knows whether a commit was made.
    async fn commit(&self, mut changes: Vec<Change>) -> Result<bool, StoreError> {
        // Writers that lock rows in the same order cannot deadlock.
        changes.sort_by(|a, b| a.key.cmp(&b.key));
        let lease = self.pool.lease(Purpose::Write).await?;
        let outcome = timeout(WRITE_TIME, self.write(&lease, &changes)).await;
        match &outcome {
            Ok(Ok(_)) => lease.give_back(),
            _ => lease.close_all(),
        }
        outcome.map_err(|_| silence())?
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError> {
        let connection = self.pool.own_connection().await?;
        connection.run(&self.sql.begin_snapshot).await?;
        Ok(Box::new(Reader { connection, sql: self.sql.clone(), after: RowKey::new() }))
    }
}

/// Says whether the row was as expected. The condition is in the statement, and
/// PostgreSQL tests it again after waiting for another writer.
async fn apply(connection: &Connection, sql: &Statements, change: &Change) -> Result<bool, Error> {
    let Change { key, expected, sealed } = change;
    let revision = expected.as_ref().map(|revision| revision.as_bytes());
    let (statement, values, wanted): (_, &[&(dyn tokio_postgres::types::ToSql + Sync)], _) =
        match (&revision, sealed) {
            (None, None) => (&sql.get, &[key], 0),
            (None, Some(sealed)) => (&sql.insert, &[key, sealed], 1),
            (Some(revision), Some(sealed)) => (&sql.update, &[key, revision, sealed], 1),
            (Some(revision), None) => (&sql.delete, &[key, revision], 1),
        };
    Ok(connection.client.execute(&connection.prepared(statement).await?, values).await? == wanted)
}

async fn row(
    connection: &Connection,
    statement: &str,
    key: RowKey,
) -> Result<Option<Vec<u8>>, Error> {
    let row = connection.client.query_opt(&connection.prepared(statement).await?, &[&key]).await?;
    row.map(|row| row.try_get(0)).transpose()
}

async fn page(
    connection: &Connection,
    statement: &str,
    prefix: RowKey,
    after: RowKey,
    limit: i64,
) -> Result<Page, Error> {
    let (first, beyond) = bounds(prefix, after);
    let statement = connection.prepared(statement).await?;
    let rows = connection.client.query(&statement, &[&first, &beyond, &limit]).await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// The least key that a scan may yield, and one above all that it may.
fn bounds(mut prefix: RowKey, mut after: RowKey) -> (RowKey, RowKey) {
    const LONGER_THAN_ANY_KEY: usize = 64;
    after.push(0);
    let first = after.max(prefix.clone());
    prefix.extend([0xFF; LONGER_THAN_ANY_KEY]);
    (first, prefix)
}

/// Its transaction ends with its connection.
struct Reader {
    connection: Connection,
    sql: Statements,
    after: RowKey,
}

#[async_trait]
impl Snapshot for Reader {
    async fn next_page(&mut self) -> Result<Page, StoreError> {
        let next = page(
            &self.connection,
            &self.sql.scan,
            RowKey::new(),
            self.after.clone(),
            SNAPSHOT_PAGE_ROWS,
        );
        let rows = self.connection.patiently(next).await?;
        if let Some((last, _)) = rows.last() {
            self.after.clone_from(last);
        }
        Ok(rows)
    }
}
