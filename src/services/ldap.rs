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
/// Asks for no attribute at all.
const NO_ATTRIBUTES: &str = "1.1";

static RUNNING: LazyLock<FairSemaphore> = LazyLock::new(|| FairSemaphore::new(AT_ONCE));

/// The name of the one entry that has `username`, if there is just one. The error says why no server answered.
pub async fn subject_of(config: &Ldap, username: &Text) -> Result<Option<Text>, String> {
    let Ok(username) = str::from_utf8(username.as_bytes()) else { return Ok(None) };
    let _slot =
        timeout(ANSWER_TIME, RUNNING.take()).await.map_err(|_| "too many searches are waiting")?;
    let mut causes = Vec::new();
    for server in &config.servers {
        match search_at(server, config, username).await {
            Ok(found) => return Ok(found),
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
        let (base, wanted) =
            (config.search_base.as_deref().unwrap_or_default(), config.dn_attribute.as_deref());
        let directory = directory.with_search_options(SearchOptions::new().sizelimit(2));
        let SearchResult(entries, end) = directory
            .search(base, Scope::Subtree, &filter, [wanted.unwrap_or(NO_ATTRIBUTES)])
            .await?;
        let is_cut_short = end.rc == SIZE_LIMIT_EXCEEDED;
        if !is_cut_short {
            end.success()?;
        }
        let names =
            entries.into_iter().filter(|entry| !entry.is_ref()).map(SearchEntry::construct).map(
                |entry| match wanted {
                    None => vec![entry.dn],
                    // Only that one was asked for, and the server may spell it otherwise.
                    Some(_) => entry.attrs.into_values().flatten().collect(),
                },
            );
        Ok(match &names.collect::<Vec<_>>()[..] {
            [] => None,
            [only] if !is_cut_short && let [name] = &only[..] => Some(name.as_str().into()),
            _ => {
                tracing::warn!("{server} has not exactly one name for {:?}", Text::from(username));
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
