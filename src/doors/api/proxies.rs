//! Drawing a proxy, or a certificate from the online CA.

use std::time::Duration;

use actix_web::HttpResponse;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::authenticate::Api;
use crate::base::secret::Secret;
use crate::https::{Answer, HttpsRequest, Intent, Problem, SignableBody, parse_json};
use crate::pki::voms::AttributeCertificate;
use crate::pki::{CertificateRequest, Chain};
use crate::protocol::voms::VomsRequest;
use crate::protocol::{Command, CredentialId, Request, Terms};
use crate::repository::commands::get;
use crate::repository::{Authorization, Claim};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Draw {
    /// Of the host that signs the request.
    id: Option<String>,
    /// Only makes one signed request differ from the next.
    #[serde(rename = "nonce")]
    _nonce: Option<serde::de::IgnoredAny>,
    username: String,
    name: Option<String>,
    passphrase: Option<Zeroizing<String>>,
    lifetime: Option<u64>,
    csr: String,
    #[serde(default)]
    voms: Vec<String>,
}

pub async fn draw(api: &Api, mut request: HttpsRequest) -> Answer {
    let body = request.body(usize::MAX).await?;
    let Draw { id: host, username, name, passphrase, lifetime, csr, voms, .. } =
        parse_json(body.expose())?;
    let voms =
        VomsRequest { names: voms.into_iter().map(Into::into).collect(), servers: Vec::new() };
    voms.queries()?;
    let Request { id, passphrase, terms, voms, .. } = Request {
        id: CredentialId::new(username, name.map(Into::into)),
        passphrase: secret(passphrase),
        terms: Terms { lifetime: seconds(lifetime), ..Terms::default() },
        voms,
        ..Request::default()
    }
    .checked()?;
    let signable = Some(SignableBody { bytes: body.expose(), names_a_host: host.is_some() });
    let intent = Intent { command: Command::Get, credential: Some(&id), signable };
    let door = api.authenticate(&mut request, &intent).await?;
    // First, so that a typing mistake uses up neither a guess nor a single-use connection.
    let csr = read_csr(&request, &id, &csr).await?;
    if let Some(door) = door {
        door.spend(&request, &id).await?;
    }

    let may_wait = !passphrase.is_empty()
        || !voms.names.is_empty()
        || request.site.config.proxy_extensions.program.is_some();
    let authorize = get::Authorize(Claim { id: id.clone(), passphrase });
    let Authorization::Granted(release) = request.commands().send(&request.call, authorize).await?
    else {
        let cause = "This needs a renewal's challenge or SASL, and those need the MyProxy port.";
        return Err(refuse(&request, &id, Problem::forbidden(cause)).await);
    };
    if let Some(door) = door.filter(|_| *release.credential() != id) {
        door.spend(&request, release.credential()).await?;
    }
    let issue = get::Issue { release, request: csr, lifetime: terms.lifetime, voms };
    let chain = request.commands().send(&request.call, issue).await?;
    // Each step checks certificates and bans again, but knows nothing of tokens and hosts.
    if let Some(door) = door.filter(|_| may_wait) {
        request.site = request.repository().site();
        door.confirm(&request, &intent).await?;
    }
    Ok(issued(&chain))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Certify {
    csr: String,
    lifetime: Option<u64>,
}

/// The username is the caller's own principal, so it has no say in the subject.
pub async fn certify(api: &Api, mut request: HttpsRequest) -> Answer {
    let Certify { csr, lifetime } = request.json().await?;
    let intent = Intent { command: Command::Get, credential: None, signable: None };
    let Some(door) = api.authenticate(&mut request, &intent).await? else {
        return Err(intent.unproven(&request, "This needs an access token.").await);
    };
    let id = CredentialId::new(request.call.caller.principal().to_string(), None);
    let csr = read_csr(&request, &id, &csr).await?;
    let authorize = get::AuthorizeCertificate(Claim { id, passphrase: Secret::default() });
    let Authorization::Granted(release) = request.commands().send(&request.call, authorize).await?
    else {
        return Err(Problem::forbidden("This needs a proof that only the MyProxy port takes."));
    };
    let issue = get::Issue {
        release,
        request: csr,
        lifetime: seconds(lifetime),
        voms: VomsRequest::default(),
    };
    let chain = request.commands().send(&request.call, issue).await?;
    // The site's programs may have taken long.
    request.site = request.repository().site();
    door.confirm(&request, &intent).await?;
    Ok(issued(&chain))
}

async fn read_csr(
    request: &HttpsRequest,
    id: &CredentialId,
    pem: &str,
) -> Result<CertificateRequest, Problem> {
    match CertificateRequest::from_pem(
        pem.as_bytes(),
        request.site.config.limits.min_proxy_key_bits,
    ) {
        Ok(csr) => Ok(csr),
        Err(error) => Err(refuse(request, id, error.into()).await),
    }
}

async fn refuse(request: &HttpsRequest, id: &CredentialId, problem: Problem) -> Problem {
    let entry = request.call.entry(Command::Get.name()).about(id);
    request.record(entry.refused(&problem.message)).await;
    problem
}

fn seconds(lifetime: Option<u64>) -> Option<Duration> {
    lifetime.filter(|&seconds| seconds > 0).map(Duration::from_secs)
}

fn issued(chain: &Chain) -> HttpResponse {
    let added = AttributeCertificate::all_in(chain.leaf()).unwrap_or_default();
    HttpResponse::Ok().json(serde_json::json!({
        "chain": chain.to_pem(),
        "subject": chain.leaf().subject().to_string(),
        "identity": chain.identity().to_string(),
        "serial": chain.leaf().serial(),
        "not_after": chain.not_after(),
        "limited": chain.is_limited(),
        "fqans": added.iter().flat_map(|each| &each.fqans).collect::<Vec<_>>(),
    }))
}

pub(super) fn secret(text: Option<Zeroizing<String>>) -> Secret {
    text.map_or_else(Secret::default, |text| text.as_str().into())
}
