//! The routes that worker hosts sign.
//!
//! A heartbeat or report that is granted leaves no line in the log or the audit trail.

use actix_web::HttpResponse;
use serde_json::json;

use super::{admit_host, unless_refused, verifier};
use crate::base::clock::Timestamp;
use crate::doors::enrolled::{Admitted, Order, Purpose, ReportKind};
use crate::https::{Answer, HttpsRequest, Problem};
use crate::net::admission::USUAL_MESSAGE;

pub async fn heartbeat(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await?;
    let from = admit(&mut request, "HEARTBEAT", body.expose(), Purpose::Heartbeat).await?;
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
    let from = admit(&mut request, "REPORT", body.expose(), Purpose::Report).await?;
    let added = verifier(&request).keep_report(&from, kind, body.expose()).await;
    let added = unless_refused(&request, "REPORT", added).await?;
    Ok(HttpResponse::Ok().json(json!({ "status": "ok", "added": added })))
}

pub async fn password(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await?;
    let from = admit(&mut request, "REPORT", body.expose(), Purpose::Guarded).await?;
    let kept = verifier(&request).keep_password(&from, body.expose()).await;
    unless_refused(&request, "REPORT", kept).await.map(|()| done())
}

pub async fn order_result(mut request: HttpsRequest) -> Answer {
    const COMMAND: &str = "ORDER_RESULT";
    let body = request.body(USUAL_MESSAGE).await?;
    let from = admit(&mut request, COMMAND, body.expose(), Purpose::Guarded).await?;
    let order = verifier(&request).finish_order(&from, body.expose()).await;
    let order = unless_refused(&request, COMMAND, order).await?;
    let what = format!("{}, as {}: {}", order.order.name(), order.cmd_id, order.status.name());
    request.record(request.call.entry(COMMAND).with_detail(what)).await;
    Ok(done())
}

/// Sets the caller.
async fn admit(
    request: &mut HttpsRequest,
    command: &str,
    body: &[u8],
    purpose: Purpose,
) -> Result<Admitted, Problem> {
    let admitted = admit_host(request, command, body, purpose).await?;
    request.call.caller = admitted.caller.clone();
    Ok(admitted)
}

fn done() -> HttpResponse {
    HttpResponse::Ok().json(json!({ "status": "ok" }))
}
