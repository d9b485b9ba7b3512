//! `POST /glpi`: REGISTER, in GLPI's transport.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};

use crate::doors::enrolled::{
    Contact, HostError, Key, Message, Outcome, Packing, Registrar, Reply, Status, parse_uuid,
};
use crate::https::Problem;
use crate::https::request::{Answer, Visit};
use crate::repository::Refusal;

const REQUEST_ID: &str = "GLPI-Request-ID";
const MINUTE: Duration = Duration::from_secs(60);

/// How the reply must be dressed, as far as the request has been understood.
struct Manner {
    echoes: Vec<(&'static str, String)>,
    packing: Packing,
    seal: Option<(Key, uuid::Uuid)>,
}

/// An error as GLPI words it. It says how long the agent must keep away.
struct Rebuff(StatusCode, String, Duration);

impl From<Problem> for Rebuff {
    fn from(problem: Problem) -> Self {
        let wait = if problem.status.is_server_error() { MINUTE } else { 60 * MINUTE };
        Self(problem.status, problem.message, wait)
    }
}

impl From<HostError> for Rebuff {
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

pub async fn register(mut visit: Visit) -> Answer {
    let mut manner = Manner { echoes: Vec::new(), packing: Packing::Plain, seal: None };
    let (status, reply) = match converse(&mut visit, &mut manner).await {
        Ok(reply) => (StatusCode::OK, reply),
        Err(Rebuff(status, message, wait)) => {
            (status, Reply { message: Some(message), ..Reply::new(Status::Error, wait) })
        }
    };
    let json = serde_json::to_vec(&reply).map_err(Refusal::internal)?;
    let mut body = manner.packing.pack(&json).map_err(Refusal::internal)?;
    if let Some((key, agent)) = manner.seal {
        body = key.seal(agent, &body).map_err(Refusal::internal)?;
    }
    let mut response = HttpResponse::build(status);
    for echo in manner.echoes {
        response.insert_header(echo);
    }
    Ok(response.insert_header((header::CONTENT_TYPE, manner.packing.media_type())).body(body))
}

async fn converse(visit: &mut Visit, manner: &mut Manner) -> Result<Reply, Rebuff> {
    let (contact, packing) = read_headers(visit, manner)?;
    let mut body = visit.body(Packing::MAX_BYTES).await?;
    let registrar = Registrar { store: visit.store(), config: &visit.site.config.hosts };
    let mut command = "REGISTER";
    let outcome = async {
        if let Some(owner) = contact.key_owner {
            let key;
            (key, body) = registrar.open(&contact, owner, body.expose()).await?;
            manner.seal = Some((key, contact.agent));
            manner.echoes.push((Contact::KEY_OWNER, owner.to_string()));
        }
        let message = Message::parse(packing.unpack(body.expose())?.expose())?;
        if matches!(message, Message::Key { .. }) {
            command = "REGISTER_KEY";
        }
        registrar.handle(&contact, message).await
    };
    match outcome.await {
        Ok(Outcome { reply, event }) => {
            if let Some((caller, what)) = event {
                visit.call.caller = caller;
                visit.record(visit.call.entry(command).with_detail(what)).await;
            }
            Ok(reply)
        }
        Err(error) => {
            visit.record_refused_host(command, Some(contact.agent), &error).await;
            Err(error.into())
        }
    }
}

fn read_headers(visit: &Visit, manner: &mut Manner) -> Result<(Contact, Packing), Rebuff> {
    let rebuff = |status, message: &str| Rebuff(status, message.into(), 60 * MINUTE);
    let agent = visit.header(Contact::AGENT)?;
    let echo = agent.filter(|id| parse_uuid(id).is_some());
    manner.echoes.extend(echo.map(|id| (Contact::AGENT, id.into())));
    if let Some(id) = visit.header(REQUEST_ID)? {
        // It should have eight digits, but GLPI's own example has nine.
        if !(1..=16).contains(&id.len()) || !id.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            let message = "the GLPI-Request-ID header must hold hex digits";
            return Err(rebuff(StatusCode::BAD_REQUEST, message));
        }
        manner.echoes.push((REQUEST_ID, id.into()));
    }
    visit.check_same_origin()?;
    let headers = [agent, visit.header(Contact::PROXIES)?, visit.header(Contact::KEY_OWNER)?];
    let contact = Contact::parse(headers, visit.call.source)?;
    if let Some(fault) = contact.bad_route() {
        return Err(rebuff(StatusCode::NOT_FOUND, fault));
    }
    manner.packing = Packing::accepted_by(visit.header("Accept")?.unwrap_or("*/*"))
        .ok_or_else(|| rebuff(StatusCode::NOT_ACCEPTABLE, "accept JSON, zlib or gzip"))?;
    let packing = match visit.header("Content-Type")? {
        Some("application/octet-stream") if contact.key_owner.is_some() => Some(Packing::Plain),
        Some(name) => Packing::named(name),
        None => Some(Packing::Plain),
    };
    let unsupported = "the Content-Type must be application/json, or a compressed form of it";
    Ok((contact, packing.ok_or_else(|| rebuff(StatusCode::UNSUPPORTED_MEDIA_TYPE, unsupported))?))
}
