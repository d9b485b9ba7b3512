//! `POST /glpi`: REGISTER, in GLPI's transport.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};

use super::record_refused_host;
use crate::doors::enrolled::{
    Contact, HostError, Key, Message, Packing, RegisterResult, Registrar, Reply, Status, parse_uuid,
};
use crate::https::{Answer, HttpsRequest, Problem, check_same_origin};
use crate::repository::Refusal;

const REQUEST_ID: &str = "GLPI-Request-ID";
const MINUTE: Duration = Duration::from_secs(60);

/// How the reply must be dressed, as far as the request has been understood.
struct ReplyFormat {
    echoes: Vec<(&'static str, String)>,
    packing: Packing,
    seal: Option<(Key, uuid::Uuid)>,
}

/// An error as GLPI words it. It says how long the agent must keep away.
struct GlpiError(StatusCode, String, Duration);

impl From<Problem> for GlpiError {
    fn from(problem: Problem) -> Self {
        let wait = if problem.status.is_server_error() { MINUTE } else { 60 * MINUTE };
        Self(problem.status, problem.message, wait)
    }
}

impl From<HostError> for GlpiError {
    fn from(error: HostError) -> Self {
        let (message, wait) = match error {
            HostError::ChallengeFailed { has_other_token: true, .. } => {
                ("challenge failed", Duration::from_secs(1))
            }
            HostError::ChallengeFailed { .. } => ("challenge failed", 60 * MINUTE),
            HostError::Refused(_) => ("forbidden", 60 * MINUTE),
            HostError::Unproven(_) => ("unknown key", MINUTE),
            HostError::Revoked => ("revoked", 24 * 60 * MINUTE),
            other => return Problem::from(other).into(),
        };
        Self(StatusCode::FORBIDDEN, message.into(), wait)
    }
}

pub async fn register(mut request: HttpsRequest) -> Answer {
    let mut format = ReplyFormat { echoes: Vec::new(), packing: Packing::Plain, seal: None };
    let (status, reply) = match converse(&mut request, &mut format).await {
        Ok(reply) => (StatusCode::OK, reply),
        Err(GlpiError(status, message, wait)) => {
            (status, Reply { message: Some(message), ..Reply::new(Status::Error, wait) })
        }
    };
    let json = serde_json::to_vec(&reply).map_err(Refusal::internal)?;
    let mut body = format.packing.pack(&json).map_err(Refusal::internal)?;
    if let Some((key, agent)) = format.seal {
        body = key.seal(agent, &body).map_err(Refusal::internal)?;
    }
    let mut response = HttpResponse::build(status);
    for echo in format.echoes {
        response.insert_header(echo);
    }
    Ok(response.insert_header((header::CONTENT_TYPE, format.packing.media_type())).body(body))
}

async fn converse(
    request: &mut HttpsRequest,
    format: &mut ReplyFormat,
) -> Result<Reply, GlpiError> {
    let (contact, packing) = read_headers(request, format)?;
    let mut body = request.body(Packing::MAX_BYTES).await?;
    let registrar = Registrar { store: request.store(), config: &request.site.config.hosts };
    let mut command = "REGISTER";
    let outcome = async {
        if let Some(owner) = contact.key_owner {
            let key;
            (key, body) = registrar.open(&contact, owner, body.expose()).await?;
            format.seal = Some((key, contact.agent));
            format.echoes.push((Contact::KEY_OWNER, owner.to_string()));
        }
        let message = Message::parse(packing.unpack(body.expose())?.expose())?;
        if matches!(message, Message::Key { .. }) {
            command = "REGISTER_KEY";
        }
        registrar.handle(&contact, message).await
    };
    match outcome.await {
        Ok(RegisterResult { reply, event }) => {
            if let Some((caller, what)) = event {
                request.call.caller = caller;
                request.record(request.call.entry(command).with_detail(what)).await;
            }
            Ok(reply)
        }
        Err(error) => {
            record_refused_host(request, command, Some(contact.agent), &error).await;
            Err(error.into())
        }
    }
}

fn read_headers(
    request: &HttpsRequest,
    format: &mut ReplyFormat,
) -> Result<(Contact, Packing), GlpiError> {
    let glpi_error = |status, message: &str| GlpiError(status, message.into(), 60 * MINUTE);
    let agent = request.header(Contact::AGENT)?;
    let echo = agent.filter(|id| parse_uuid(id).is_some());
    format.echoes.extend(echo.map(|id| (Contact::AGENT, id.into())));
    if let Some(id) = request.header(REQUEST_ID)? {
        // It should have eight digits, but GLPI's own example has nine.
        if !(1..=16).contains(&id.len()) || !id.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            let message = "the GLPI-Request-ID header must hold hex digits";
            return Err(glpi_error(StatusCode::BAD_REQUEST, message));
        }
        format.echoes.push((REQUEST_ID, id.into()));
    }
    check_same_origin(request)?;
    let headers = [agent, request.header(Contact::PROXIES)?, request.header(Contact::KEY_OWNER)?];
    let contact = Contact::parse(headers, request.call.source)?;
    if let Some(fault) = contact.bad_route() {
        return Err(glpi_error(StatusCode::NOT_FOUND, fault));
    }
    format.packing = Packing::accepted_by(request.header("Accept")?.unwrap_or("*/*"))
        .ok_or_else(|| glpi_error(StatusCode::NOT_ACCEPTABLE, "accept JSON, zlib or gzip"))?;
    let packing = match request.header("Content-Type")? {
        Some("application/octet-stream") if contact.key_owner.is_some() => Some(Packing::Plain),
        Some(name) => Packing::named(name),
        None => Some(Packing::Plain),
    };
    let unsupported = "the Content-Type must be application/json, or a compressed form of it";
    Ok((
        contact,
        packing.ok_or_else(|| glpi_error(StatusCode::UNSUPPORTED_MEDIA_TYPE, unsupported))?,
    ))
}
