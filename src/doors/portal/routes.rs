//! Guacamole's two routes for tokens, with its replies.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::session::Sessions;
use super::{Bearer, TicketError};
use crate::audit::Entry;
use crate::base::secret::{Secret, Token};
use crate::https::{Answer, HttpsRequest, refuse_banned};
use crate::net::admission::USUAL_MESSAGE;
use crate::policy::Service;

/// No refusal leaves sooner. That hides which check failed, and slows whoever probes.
const REFUSAL_TIME: Duration = Duration::from_millis(100);

pub async fn create(mut request: HttpsRequest) -> Answer {
    // A body that is too large is one more bad ticket.
    let form = request.body(USUAL_MESSAGE).await.unwrap_or_default();
    let began = Instant::now();
    let data = url::form_urlencoded::parse(form.expose()).find(|(name, _)| name == "data");
    let data = data.map_or_else(Secret::default, |(_, data)| data.into_owned().into());
    match sessions(&request).exchange(&data, request.call.source).await {
        Ok((token, bearer)) => {
            match refuse_banned(&request, "TICKET", &bearer.caller()).await {
                Err(banned) if banned.status == StatusCode::FORBIDDEN => {
                    return Ok(permission_denied(began).await);
                }
                checked => checked?,
            }
            request.record_release(entry(&request, "TICKET", &bearer)).await?;
            Ok(HttpResponse::Ok().json(json!({
                "authToken": *token.text(),
                "username": bearer.username,
                "dataSource": "json",
                "availableDataSources": ["json"],
            })))
        }
        Err(TicketError::Refused { portal, cause }) => {
            let mut entry = request.call.entry("TICKET");
            entry.principal =
                portal.map_or(entry.principal, |name| format!("{}{name}", Service::Portal));
            request.record(entry.unauthenticated(cause)).await;
            Ok(permission_denied(began).await)
        }
        Err(TicketError::Store(error)) => Err(error.into()),
    }
}

pub async fn delete(request: HttpsRequest) -> Answer {
    if let Some(token) = Token::parse(request.segment("token"))
        && let Some(bearer) = sessions(&request).end(&token).await?
    {
        request.record(entry(&request, "LOGOUT", &bearer)).await;
        return Ok(HttpResponse::NoContent().finish());
    }
    Ok(error(StatusCode::NOT_FOUND, "NOT_FOUND", "No such token."))
}

async fn permission_denied(began: Instant) -> HttpResponse {
    sleep_until(began + REFUSAL_TIME).await;
    error(StatusCode::FORBIDDEN, "INVALID_CREDENTIALS", "Permission denied.")
}

fn entry(request: &HttpsRequest, command: &str, bearer: &Bearer) -> Entry {
    let entry =
        Entry { principal: bearer.caller().principal().to_string(), ..request.call.entry(command) };
    entry.about(&crate::protocol::CredentialId::new(bearer.username.as_str(), None))
}

fn error(status: StatusCode, kind: &str, message: &str) -> HttpResponse {
    HttpResponse::build(status).json(json!({
        "message": message,
        "translatableMessage": { "key": "APP.TEXT_UNTRANSLATED", "variables": { "MESSAGE": message } },
        "statusCode": null,
        "expected": (status == StatusCode::FORBIDDEN).then_some([(); 0]),
        "patches": null,
        "type": kind,
    }))
}

pub(super) fn sessions(request: &HttpsRequest) -> Sessions<'_> {
    Sessions { store: request.store(), config: &request.site.config.https }
}
