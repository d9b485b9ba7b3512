//! PostgreSQL, which any number of servers can share.
//!
//! Each read goes to the database, so a write holds on every server at once.

mod home;
mod pool;
mod statements;

pub(super) use home::PostgresHome;

use std::time::Duration;

use async_trait::async_trait;
use deadpool_postgres::{ClientWrapper, GenericClient, Object};
use futures_util::future::{BoxFuture, try_join_all};
use tokio::time::timeout;
use tokio_postgres::Error;

use super::StoreError;
use super::backend::{Backend, Change, Page, Revision, RowKey, Snapshot};
use pool::Pool;
use statements::Statements;

const READ_TIME: Duration = Duration::from_secs(3);
/// A commit may wait for a disk and a standby.
const WRITE_TIME: Duration = Duration::from_secs(10);
const SNAPSHOT_PAGE_ROWS: i64 = 256;

struct Postgres {
    pool: Pool,
    sql: Statements,
}

impl Postgres {
    /// Never tries again: after a lost connection, nobody knows whether a commit was made.
    async fn run<T>(
        &self,
        limit: Duration,
        work: impl for<'a> FnOnce(&'a mut Object, &'a Statements) -> BoxFuture<'a, Result<T, Error>>,
    ) -> Result<T, StoreError> {
        let mut connection = self.pool.connection().await?;
        let outcome = timeout(limit, work(&mut connection, &self.sql)).await;
        Ok(outcome.map_err(|_| self.pool.discard(connection))??)
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.run(READ_TIME, |client, sql| {
            Box::pin(async move {
                let row =
                    client.query_opt(&client.prepare_cached(&sql.get).await?, &[&key]).await?;
                row.map(|row| row.try_get(0)).transpose()
            })
        })
        .await
    }

    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError> {
        let limit = limit.try_into().unwrap_or(i64::MAX);
        self.run(READ_TIME, |client, sql| Box::pin(page(client, &sql.scan, prefix, after, limit)))
            .await
    }

    async fn revisions(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Revision)>, StoreError> {
        let limit = limit.try_into().unwrap_or(i64::MAX);
        let starts = self.run(READ_TIME, |client, sql| {
            Box::pin(page(client, &sql.revisions, prefix, after, limit))
        });
        Ok(starts.await?.into_iter().map(|(key, start)| (key, Revision::of(&start))).collect())
    }

    async fn commit(&self, mut changes: Vec<Change>) -> Result<bool, StoreError> {
        // Writers that lock rows in the same order cannot deadlock.
        changes.sort_by(|a, b| a.key.cmp(&b.key));
        self.run(WRITE_TIME, |client, sql| {
            Box::pin(async move {
                if let [change] = changes.as_slice() {
                    return apply(client, sql, change).await;
                }
                // Prepared first, or each change would prepare its own, and they would lose their order.
                for statement in [&sql.get, &sql.insert, &sql.update, &sql.delete] {
                    client.prepare_cached(statement).await?;
                }
                let transaction = client.transaction().await?;
                let each = changes.iter().map(|change| apply(&transaction, sql, change));
                if try_join_all(each).await?.contains(&false) {
                    return transaction.rollback().await.map(|()| false);
                }
                transaction.commit().await.map(|()| true)
            })
        })
        .await
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError> {
        let client = self.pool.own_connection().await?;
        pool::patiently(client.batch_execute(&self.sql.begin_snapshot)).await?;
        Ok(Box::new(Reader { client, sql: self.sql.clone(), after: RowKey::new() }))
    }
}

/// Says whether the row was as expected. The condition is in the statement, and
/// PostgreSQL tests it again after waiting for another writer.
async fn apply(
    client: &impl GenericClient,
    sql: &Statements,
    change: &Change,
) -> Result<bool, Error> {
    let Change { key, expected, sealed } = change;
    let revision = expected.as_ref().map(|revision| revision.as_bytes());
    let (statement, values, wanted): (_, &[&(dyn tokio_postgres::types::ToSql + Sync)], _) =
        match (&revision, sealed) {
            (None, None) => (&sql.get, &[key], 0),
            (None, Some(sealed)) => (&sql.insert, &[key, sealed], 1),
            (Some(revision), Some(sealed)) => (&sql.update, &[key, revision, sealed], 1),
            (Some(revision), None) => (&sql.delete, &[key, revision], 1),
        };
    Ok(client.execute(&client.prepare_cached(statement).await?, values).await? == wanted)
}

async fn page(
    client: &ClientWrapper,
    statement: &str,
    prefix: RowKey,
    after: RowKey,
    limit: i64,
) -> Result<Page, Error> {
    let (first, beyond) = bounds(prefix, after);
    let rows =
        client.query(&client.prepare_cached(statement).await?, &[&first, &beyond, &limit]).await?;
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
    client: ClientWrapper,
    sql: Statements,
    after: RowKey,
}

#[async_trait]
impl Snapshot for Reader {
    async fn next_page(&mut self) -> Result<Page, StoreError> {
        let next = page(
            &self.client,
            &self.sql.scan,
            RowKey::new(),
            self.after.clone(),
            SNAPSHOT_PAGE_ROWS,
        );
        let rows = pool::patiently(next).await?;
        if let Some((last, _)) = rows.last() {
            self.after.clone_from(last);
        }
        Ok(rows)
    }
}
