//! An owner's own commands: upload, list, change a passphrase, destroy.

use std::collections::BTreeMap;
use std::time::Duration;

use actix_web::HttpResponse;
use serde::{Deserialize, Serialize};
use serde_json::json;
use zeroize::Zeroizing;

use super::authenticate::Api;
use super::proxies::secret;
use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::base::text::Text;
use crate::https::{Answer, HttpsRequest, Problem};
use crate::pki::{Chain, pem};
use crate::policy::Principal;
use crate::protocol::{Command, CredentialId, CredentialInfo, Patterns, Request, Terms};
use crate::repository::commands::{change_passphrase, destroy, info, pending_upload, put};
use crate::repository::{Claim, Refusal};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Naming {
    username: String,
    name: Option<String>,
}

/// The credential in the query, once the caller is known.
async fn named(
    api: &Api,
    request: &mut HttpsRequest,
    command: Command,
) -> Result<CredentialId, Problem> {
    let Naming { username, name } = request.query()?;
    let id = CredentialId::new(username, name.map(Into::into));
    let Request { id, .. } = Request { id, ..Request::default() }.checked()?;
    api.identify(request, command, Some(&id)).await?;
    Ok(id)
}

pub async fn list(api: &Api, mut request: HttpsRequest) -> Answer {
    let id = named(api, &mut request, Command::Info).await?;
    let found = match request.commands().send(&request.call, info::List(id.clone())).await {
        Err(refusal @ Refusal::NothingOwned(..))
            if *request.call.caller.principal() == Principal::Anonymous =>
        {
            return Err(Problem::unauthenticated(format!(
                "{refusal}\nThis needs a client certificate or a token."
            )));
        }
        Err(Refusal::NothingOwned(..)) => Vec::new(),
        other => other?,
    };
    let describe = |CredentialInfo { name, description, start, end, owner, patterns, lock }| {
        let Patterns { retrievers, renewers, key_retrievers, trusted_retrievers } = patterns;
        Listed {
            description,
            key_retrievers,
            lock,
            name,
            not_after: end,
            not_before: start,
            owner,
            renewers,
            retrievers,
            trusted_retrievers,
            username: &id.username,
        }
    };
    let credentials: Vec<_> = found.into_iter().map(describe).collect();
    Ok(HttpResponse::Ok().json(BTreeMap::from([("credentials", credentials)])))
}

/// Not a `json!` tree, which takes 32 bytes for each byte of text that is not UTF-8.
#[derive(Serialize)]
struct Listed<'a> {
    description: Option<Text>,
    key_retrievers: Option<Text>,
    lock: Option<Text>,
    name: Option<Text>,
    not_after: Timestamp,
    not_before: Timestamp,
    owner: Text,
    renewers: Option<Text>,
    retrievers: Option<Text>,
    trusted_retrievers: Option<Text>,
    username: &'a Text,
}

pub async fn destroy(api: &Api, mut request: HttpsRequest) -> Answer {
    let id = named(api, &mut request, Command::Destroy).await?;
    request.commands().send(&request.call, destroy::Destroy(id)).await?;
    Ok(HttpResponse::NoContent().finish())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    username: String,
    name: Option<String>,
    passphrase: Zeroizing<String>,
    new_passphrase: Zeroizing<String>,
}

pub async fn change_passphrase(api: &Api, mut request: HttpsRequest) -> Answer {
    let Change { username, name, passphrase, new_passphrase } = request.json().await?;
    let Request { id, passphrase, new_passphrase, .. } = Request {
        id: CredentialId::new(username, name.map(Into::into)),
        passphrase: secret(Some(passphrase)),
        new_passphrase: secret(Some(new_passphrase)),
        ..Request::default()
    }
    .checked()?;
    api.identify(&mut request, Command::ChangePassphrase, Some(&id)).await?;
    let change = change_passphrase::Change { claim: Claim { id, passphrase }, new_passphrase };
    request.commands().send(&request.call, change).await?;
    Ok(HttpResponse::NoContent().finish())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Upload {
    username: String,
    name: Option<String>,
    passphrase: Option<Zeroizing<String>>,
    max_proxy_lifetime: Option<u64>,
    description: Option<Text>,
    retrievers: Option<Text>,
    renewers: Option<Text>,
    key_retrievers: Option<Text>,
    trusted_retrievers: Option<Text>,
}

pub async fn begin_upload(api: &Api, mut request: HttpsRequest) -> Answer {
    let upload: Upload = request.json().await?;
    let Upload { retrievers, renewers, key_retrievers, trusted_retrievers, description, .. } =
        upload;
    let Request { id, passphrase, terms, .. } = Request {
        id: CredentialId::new(upload.username, upload.name.map(Into::into)),
        passphrase: secret(upload.passphrase),
        terms: Terms {
            lifetime: upload
                .max_proxy_lifetime
                .filter(|&seconds| seconds > 0)
                .map(Duration::from_secs),
            description,
            patterns: Patterns { retrievers, renewers, key_retrievers, trusted_retrievers },
        },
        ..Request::default()
    }
    .checked()?;
    api.identify(&mut request, Command::Put, Some(&id)).await?;
    let begin = pending_upload::Begin(put::Prepare { id, terms, passphrase });
    let begun = request.commands().send(&request.call, begin).await?;
    Ok(HttpResponse::Created().json(json!({
        "delegation": *begun.token.text(),
        "csr": pem::public(pem::CERTIFICATE_REQUEST, [begun.certificate_request.as_slice()]),
        "expires": begun.expires,
    })))
}

/// The token is in the body, since paths end up in logs.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Signed {
    delegation: Zeroizing<String>,
    chain: String,
}

pub async fn finish_upload(api: &Api, mut request: HttpsRequest) -> Answer {
    let Signed { delegation, chain } = request.json().await?;
    let chain = Chain::from_pem(chain.as_bytes())?;
    let token = Token::parse(&delegation).ok_or(Refusal::NoSuchDelegation)?;
    api.identify(&mut request, Command::Put, None).await?;
    let id =
        request.commands().send(&request.call, pending_upload::Finish { token, chain }).await?;
    Ok(HttpResponse::Created().json(id))
}
