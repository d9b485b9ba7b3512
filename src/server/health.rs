//! What balancers and monitoring ask. Anybody may, so nothing here names a user.

use actix_web::HttpResponse;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::shared::Shared;
use crate::base::clock::Timestamp;
use crate::https::{Answer, HttpsRequest};
use crate::repository::Refusal;

pub async fn check(_: &Shared, request: HttpsRequest) -> Answer {
    request.store().ping().await?;
    request.repository().audit().health().map_err(Refusal::from)?;
    Ok(HttpResponse::Ok().json(serde_json::json!({ "status": "ok" })))
}

pub async fn metrics(shared: &Shared, request: HttpsRequest) -> Answer {
    let mut registry = Registry::with_prefix("procura");
    let left = |end: Timestamp| end.0.saturating_sub(Timestamp::now().0);
    shared.repository.metrics().register(&mut registry);
    registry.register(
        "connections",
        "Open connections, on both ports",
        ConstGauge::new(shared.admission.open() as i64),
    );
    registry.register(
        "host_certificate_expiry_seconds",
        "Time until the host certificate's chain expires",
        ConstGauge::new(left(shared.acceptor.read().expires)),
    );
    let crls = Family::<[(&str, String); 1], Gauge>::default();
    let trust = std::sync::Arc::clone(&request.site.trust);
    let ends = crate::base::fair::off_thread(move || trust.crl_ends().to_vec());
    for (hash, end) in &ends.await.map_err(Refusal::internal)? {
        crls.get_or_create(&[("ca", format!("{hash:08x}"))]).set(left(*end));
    }
    registry.register(
        "crl_expiry_seconds",
        "Time until each CA's CRL expires, by the hash in its file's name",
        crls,
    );

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(Refusal::internal)?;
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(text))
}
