//! Putting, lifting and listing bans.

use super::{Admin, AdminError};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::policy::{BanKey, BanName};
use crate::store::{Ban, StoreError, Stored};

#[derive(Default)]
pub struct Bans {
    /// By name.
    pub readable: Vec<Ban>,
    /// Each still keeps its name out.
    pub damaged: Vec<StoreError>,
}

impl Admin {
    /// Replaces any ban on the same name. An empty message is the usual one.
    pub async fn ban(&self, name: &BanName, message: Text) -> Result<Ban, AdminError> {
        let ban = Ban {
            name: name.as_str().into(),
            message: if message.is_empty() { Ban::USUAL_MESSAGE.into() } else { message },
            since: Timestamp::now(),
            by: self.operator.signature.principal.clone(),
        };
        self.store.put_document(name.key(), &ban).await?;
        let detail = format!("{}: {}", ban.name, ban.message);
        self.operator.did("BAN", |entry| entry.with_detail(detail)).await;
        Ok(ban)
    }

    /// Also lifts a ban that cannot be read.
    pub async fn unban(&self, name: &BanName) -> Result<(), AdminError> {
        if !self.store.replace_document::<Ban>(name.key(), None).await? {
            return Err(AdminError::NoSuchBan(name.as_str().into()));
        }
        self.operator.did("UNBAN", |entry| entry.with_detail(name.as_str())).await;
        Ok(())
    }

    pub async fn bans(&self) -> Result<Bans, AdminError> {
        let mut bans = Bans::default();
        let collect = |ban| match ban {
            Ok(ban) => bans.readable.push(ban),
            Err(damage) => bans.damaged.push(damage),
        };
        self.store.each_document(collect).await?;
        bans.readable.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(bans)
    }

    /// How many stored credentials a ban on `name` keeps from being released. It reads them all.
    pub async fn count_withheld(&self, name: &BanName) -> Result<usize, AdminError> {
        let is_covered = |party: &&[u8]| BanKey::covering(party).contains(name.key());
        let mut count = 0;
        let request = |stored: Result<Stored, _>| {
            count += usize::from(stored.is_ok_and(|it| it.record.parties().iter().any(is_covered)));
        };
        self.store.each_credential(None, request).await?;
        Ok(count)
    }
}
