//! The routes that worker hosts sign.
//!
//! A heartbeat or report that is granted leaves no line in the log or the audit trail.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde_json::json;
use uuid::Uuid;

use crate::audit::Entry;
use crate::base::clock::Timestamp;
use crate::doors::enrolled::{
    Admitted, DEVICE_HEADER, Envelope, HostError, Order, Purpose, ReportKind, RequestVerifier,
    SIGNATURE_HEADER, Submission, parse_uuid,
};
use crate::https::{Answer, HttpsRequest, Problem};
use crate::net::admission::USUAL_MESSAGE;
use crate::repository::Refusal;

pub async fn heartbeat(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await?;
    let from = request.admit_host("HEARTBEAT", body.expose(), Purpose::Heartbeat).await?;
    let Some(order) = from.order else {
        return Ok(done());
    };
    let what = format!("{}, as {}", order.order.name(), order.cmd_id);
    request.record(request.call.entry("ORDER_SENT").with_detail(what)).await;
    let exec = json!({
        "cmd_id": order.cmd_id,
        "script": order.order,
        "max_secs": order.deadline.since(Timestamp::now()).as_secs(),
        "max_bytes": Order::MAX_OUTPUT_BYTES,
    });
    Ok(HttpResponse::Ok().json(json!({ "status": "ok", "exec": [exec] })))
}

pub async fn facts(request: HttpsRequest) -> Answer {
    report(request, ReportKind::Facts).await
}

pub async fn logins(request: HttpsRequest) -> Answer {
    report(request, ReportKind::Logins).await
}

pub async fn metrics(request: HttpsRequest) -> Answer {
    report(request, ReportKind::Metrics).await
}

pub async fn events(request: HttpsRequest) -> Answer {
    report(request, ReportKind::Events).await
}

async fn report(mut request: HttpsRequest, kind: ReportKind) -> Answer {
    let body = request.body(USUAL_MESSAGE).await?;
    let from = request.admit_host("REPORT", body.expose(), Purpose::Report).await?;
    let added = request.gate().keep_report(&from, kind, body.expose()).await;
    let added = request.unless_refused("REPORT", added).await?;
    Ok(HttpResponse::Ok().json(json!({ "status": "ok", "added": added })))
}

pub async fn password(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await?;
    let from = request.admit_host("REPORT", body.expose(), Purpose::Guarded).await?;
    let kept = request.gate().keep_password(&from, body.expose()).await;
    request.unless_refused("REPORT", kept).await.map(|()| done())
}

pub async fn order_result(mut request: HttpsRequest) -> Answer {
    const COMMAND: &str = "ORDER_RESULT";
    let body = request.body(USUAL_MESSAGE).await?;
    let from = request.admit_host(COMMAND, body.expose(), Purpose::Guarded).await?;
    let order = request.gate().finish_order(&from, body.expose()).await;
    let order = request.unless_refused(COMMAND, order).await?;
    let what = format!("{}, as {}: {}", order.order.name(), order.cmd_id, order.status.name());
    request.record(request.call.entry(COMMAND).with_detail(what)).await;
    Ok(done())
}

fn done() -> HttpResponse {
    HttpResponse::Ok().json(json!({ "status": "ok" }))
}

impl HttpsRequest {
    pub fn has_signature(&self) -> bool {
        [DEVICE_HEADER, SIGNATURE_HEADER].iter().any(|name| self.http.headers().contains_key(*name))
    }

    /// Sets the caller. A bad signature never falls back to a token, a certificate or none.
    pub async fn admit_host(
        &mut self,
        command: &str,
        body: &[u8],
        purpose: Purpose,
    ) -> Result<Admitted, Problem> {
        let headers = (self.header(DEVICE_HEADER)?, self.header(SIGNATURE_HEADER)?);
        let admitted = async {
            let (uri, source) = (self.http.uri(), self.call.source);
            // The router also takes other spellings of a path, and nothing signs a query.
            if uri.query().is_some() || uri.path().contains('%') {
                return Err(HostError::Unproven("the path is encoded, or has a query"));
            }
            let envelope = Envelope::parse(headers.0, headers.1)?;
            self.gate()
                .admit(&Submission { envelope, path: uri.path(), body, source, purpose })
                .await
        };
        let admitted = self.unless_refused(command, admitted.await).await?;
        self.call.caller = admitted.caller.clone();
        if admitted.was_promoted {
            self.record(self.call.entry("AGENT_MANAGED").with_detail("by its own signature")).await;
        }
        Ok(admitted)
    }

    pub async fn confirm_host(&self, command: &str, host: &Admitted) -> Result<(), Problem> {
        self.unless_refused(command, self.gate().confirm(host).await).await
    }

    fn gate(&self) -> RequestVerifier<'_> {
        RequestVerifier { store: self.store(), config: &self.site.config.hosts }
    }

    async fn unless_refused<T>(
        &self,
        command: &str,
        outcome: Result<T, HostError>,
    ) -> Result<T, Problem> {
        if let Err(error) = &outcome {
            let claimed = self.header(DEVICE_HEADER)?.and_then(parse_uuid);
            self.record_refused_host(command, claimed, error).await;
        }
        Ok(outcome?)
    }

    pub(super) async fn record_refused_host(
        &self,
        command: &str,
        claimed: Option<Uuid>,
        error: &HostError,
    ) {
        let entry = self.call.entry(command);
        if let HostError::Banned(ban) = error {
            return self.record_ban(Entry { principal: ban.name.clone(), ..entry }, ban).await;
        }
        let cause = claimed.map_or_else(|| error.to_string(), |id| format!("{id}: {error}"));
        self.record(match error {
            HostError::Store(_) | HostError::Audit(_) | HostError::Crypto(_) => entry.failed(cause),
            _ if self.call.caller.is_service() => entry.refused(cause),
            _ => entry.unauthenticated(cause),
        })
        .await;
    }
}

impl From<HostError> for Problem {
    fn from(error: HostError) -> Self {
        use HostError::*;
        let (status, code) = match error {
            Unproven(_) => return Self::unauthenticated("A valid signature is required."),
            Banned(ban) => return Self::banned(ban),
            Store(error) => return error.into(),
            Audit(error) => return Refusal::from(error).into(),
            Crypto(error) => return Refusal::internal(error).into(),
            Malformed(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            TooLarge(..) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Skewed(_) => (StatusCode::UNAUTHORIZED, "clock_skew"),
            Replayed => (StatusCode::UNAUTHORIZED, "replayed"),
            Revoked => (StatusCode::UNAUTHORIZED, "revoked"),
            Expired => (StatusCode::UNAUTHORIZED, "expired"),
            TooFast => (StatusCode::TOO_MANY_REQUESTS, "throttled"),
            ChallengeFailed { .. } | Refused(_) => (StatusCode::FORBIDDEN, "refused"),
            Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            NoSuch(_) => (StatusCode::NOT_FOUND, "not_found"),
        };
        let retry_after = (status == StatusCode::TOO_MANY_REQUESTS).then_some(1);
        Self { retry_after, ..Self::new(status, code, error) }
    }
}
