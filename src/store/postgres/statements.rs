//! The SQL for one table of rows. Every value is a parameter.
//!
//! The table is named after the seal key. A server that still holds an old key then finds
//! no table at all, where it would otherwise find every credential missing.

use crate::store::{Revision, SealKey, StoreError};

#[derive(Clone)]
pub struct Statements {
    pub get: String,
    pub scan: String,
    pub revisions: String,
    pub insert: String,
    pub update: String,
    pub delete: String,
    pub begin_snapshot: String,
}

/// The one name that is not fixed. It may come from the database, so it is checked.
pub fn table(key_id: &str) -> Result<String, StoreError> {
    match SealKey::is_id(key_id) {
        true => Ok(format!("procura_rows_{key_id}")),
        false => Err(StoreError::Damaged("the key id in the table procura_store".into())),
    }
}

/// Sealed rows do not compress, so PostgreSQL is told not to try.
pub fn create(table: &str) -> String {
    format!(
        "CREATE TABLE {table} (key bytea PRIMARY KEY, sealed bytea NOT NULL);
         ALTER TABLE {table} ALTER COLUMN sealed SET STORAGE EXTERNAL"
    )
}

impl Statements {
    pub fn for_table(table: &str) -> Self {
        let revision = format!("substring(sealed FOR {})", Revision::LEN);
        let as_expected = format!("key = $1 AND {revision} = $2");
        let page = format!("FROM {table} WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3");
        Self {
            get: format!("SELECT sealed FROM {table} WHERE key = $1"),
            scan: format!("SELECT key, sealed {page}"),
            revisions: format!("SELECT key, {revision} {page}"),
            insert: format!("INSERT INTO {table} VALUES ($1, $2) ON CONFLICT DO NOTHING"),
            update: format!("UPDATE {table} SET sealed = $3 WHERE {as_expected}"),
            delete: format!("DELETE FROM {table} WHERE {as_expected}"),
            // The first query fixes what the transaction sees.
            begin_snapshot: format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; LOCK TABLE {table} IN ACCESS SHARE MODE; SELECT 1"
            ),
        }
    }
}
