//! Finding a user's subject in a directory.

use std::error::Error;
use std::sync::LazyLock;

use ldap3::{
    LdapConnAsync, LdapConnSettings, Scope, SearchEntry, SearchOptions, SearchResult, StdStream,
    ldap_escape,
};
use tokio::time::timeout;
use url::Url;

use super::{ANSWER_TIME, AT_ONCE};
use crate::base::fair::FairSemaphore;
use crate::base::text::Text;
use crate::client;
use crate::config::Ldap;

const SIZE_LIMIT_EXCEEDED: u32 = 4;

static RUNNING: LazyLock<FairSemaphore> = LazyLock::new(|| FairSemaphore::new(AT_ONCE));

/// The name of the one entry that has `username`, if there is just one. The error says why no server answered.
pub async fn subject_of(config: &Ldap, username: &Text) -> Result<Option<Text>, String> {
    let Ok(username) = str::from_utf8(username.as_bytes()) else { return Ok(None) };
    let _slot =
        timeout(ANSWER_TIME, RUNNING.take()).await.map_err(|_| "too many searches are waiting")?;
    let mut causes: Vec<String> = Vec::new();
    for server in &config.servers {
        match search_at(server, config, username).await {
            Ok(found) => {
                causes.iter().for_each(|cause| tracing::warn!("a directory was skipped: {cause}"));
                return Ok(found);
            }
            Err(cause) => causes.push(cause),
        }
    }
    Err(causes.join("; "))
}

pub async fn search_at(
    server: &Url,
    config: &Ldap,
    username: &str,
) -> Result<Option<Text>, String> {
    match timeout(ANSWER_TIME, search(server, config, username)).await {
        Ok(outcome) => {
            outcome.map_err(|error| format!("{server}: {}", Text::from(error.to_string())))
        }
        Err(_) => Err(format!("{server}: no answer within {ANSWER_TIME:?}")),
    }
}

async fn search(
    server: &Url,
    config: &Ldap,
    username: &str,
) -> Result<Option<Text>, Box<dyn Error>> {
    let port = server.port().unwrap_or(if server.scheme() == "ldaps" { 636 } else { 389 });
    let socket = client::dial(server.host_str().unwrap_or_default(), port).await?.into_std()?;
    let settings = LdapConnSettings::new()
        .set_std_stream(StdStream::Tcp(socket))
        .set_starttls(config.starts_tls);
    let settings = config.tls.iter().cloned().fold(settings, LdapConnSettings::set_connector);
    let (connection, mut directory) =
        LdapConnAsync::from_url_with_settings(settings, server).await?;
    let ask = async {
        if let Some(name) = &config.bind_dn {
            directory
                .simple_bind(name, str::from_utf8(config.passphrase.expose())?)
                .await?
                .success()?;
        }
        let filter = format!("({}={})", config.uid_attribute, ldap_escape(username));
        let base = config.search_base.as_deref().unwrap_or_default();
        let found =
            only_entry(&mut directory, (base, Scope::Subtree), &filter, &config.uid_attribute);
        let Some((name, usernames)) = found.await? else { return Ok(None) };
        // A directory also folds spaces and letters that look alike, which may be another account's.
        let is_same = |its: &String| {
            its == username || config.ignores_case && its.eq_ignore_ascii_case(username)
        };
        if !usernames.iter().any(is_same) {
            let username = Text::from(username);
            tracing::warn!("{server} spells {username:?} otherwise; see ca_ldap_ignore_case");
            return Ok(None);
        }
        let Some(attribute) = &config.dn_attribute else { return Ok(Some(name.into())) };
        let found = only_entry(&mut directory, (&name, Scope::Base), "(objectClass=*)", attribute);
        Ok(match found.await?.unwrap_or_default().1.as_slice() {
            [subject] => Some(subject.as_str().into()),
            _ => {
                tracing::warn!(
                    "{server} has not exactly one {attribute} for {:?}",
                    Text::from(username)
                );
                None
            }
        })
    };
    // The connection is driven here, so that it ends with the search.
    let driven = async {
        connection.drive().await?;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        found = ask => found,
        failed = driven => failed,
    }
}

/// Its name and its values of `attribute`, if just one entry fits.
async fn only_entry(
    directory: &mut ldap3::Ldap,
    (base, scope): (&str, Scope),
    filter: &str,
    attribute: &str,
) -> Result<Option<(String, Vec<String>)>, ldap3::LdapError> {
    let directory = directory.with_search_options(SearchOptions::new().sizelimit(2));
    let SearchResult(entries, end) = directory.search(base, scope, filter, [attribute]).await?;
    let mut entries = entries.into_iter().filter(|entry| !entry.is_ref());
    let first = entries.next();
    if end.rc == SIZE_LIMIT_EXCEEDED || entries.next().is_some() {
        tracing::warn!("several entries of the directory fit {:?}", Text::from(filter));
        return Ok(None);
    }
    end.success()?;
    // Only that attribute was asked for, and the server may spell it otherwise.
    let values = |entry: SearchEntry| (entry.dn, entry.attrs.into_values().flatten().collect());
    Ok(first.map(SearchEntry::construct).map(values))
}
