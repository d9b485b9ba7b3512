//! One request: what every route checks first, and reading its parts within limits.

use std::rc::Rc;
use std::time::Duration;

use actix_web::body::{BodySize, MessageBody};
use actix_web::http::header::{self, HeaderValue};
use actix_web::http::{ConnectionType, StatusCode};
use actix_web::web::{Payload, Query};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout};

use super::peer::{PEER, Peer};
use super::problem::Problem;
use crate::audit::{Durability, Entry};
use crate::base::secret::Secret;
use crate::net::admission::USUAL_MESSAGE;
use crate::pki::Chain;
use crate::repository::{Call, Commands, Repository, Site};
use crate::store::Store;

pub type Answer = Result<HttpResponse, Problem>;

const REPLY_HEAD_BYTES: usize = 1024;
/// A route may set its own instead.
const HEADERS: [(header::HeaderName, &str); 4] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
];

pub struct HttpsRequest {
    pub http: HttpRequest,
    /// The config and the trust directory, as they were when the request had all come.
    pub site: Site,
    /// Anonymous until a door says otherwise.
    pub call: Call,
    peer: Rc<Peer>,
    payload: Payload,
}

/// Runs `handler` within the limits that every request has.
pub(super) async fn handle<F: Future<Output = Answer>>(
    request: HttpRequest,
    payload: Payload,
    handler: impl FnOnce(HttpsRequest) -> F,
) -> HttpResponse {
    let Ok(peer) = PEER.try_with(Rc::clone) else {
        return HttpResponse::InternalServerError().finish();
    };
    let begun = peer.begin_request();
    let site = peer.repository.site();
    let allowed = site.config.limits.request_timeout.unwrap_or(Duration::MAX);
    let call = Call::with_permit(peer.source, &peer.permit);
    let answer = match begun {
        Err(busy) => Err(busy.into()),
        Ok(()) => {
            let request =
                HttpsRequest { http: request, site, call, peer: Rc::clone(&peer), payload };
            let late = |_| {
                Problem::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "timed_out",
                    "The request took longer than the server's request_timeout.",
                )
            };
            timeout(allowed, handler(request)).await.map_err(late).flatten()
        }
    };
    let mut response = answer.unwrap_or_else(Problem::into_response);
    // A reply is copied to the connection's buffer, where it stays until the client reads it.
    let size = if let BodySize::Sized(size) = response.body().size() { size as usize } else { 0 };
    let held = peer.permit.hold(size + REPLY_HEAD_BYTES);
    // A usual one may tell of a change that has been made, so it leaves all the same.
    if let Err(busy) = held
        && size > USUAL_MESSAGE
    {
        response = Problem::from(busy).into_response();
    }
    for (name, value) in HEADERS {
        if !response.headers().contains_key(&name) {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
    }
    // In each of these cases a body may be left unread, or a permit is wanted back.
    if begun.and(held).is_err() || matches!(response.status().as_u16(), 408 | 413 | 503) {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    peer.end_request();
    response
}

impl HttpsRequest {
    pub fn repository(&self) -> &Repository {
        &self.peer.repository
    }

    /// What the client showed in the handshake. Nothing has checked who issued it.
    pub fn client_chain(&self) -> Result<Option<&Chain>, &str> {
        self.peer.chain.as_ref().map(Option::as_ref).map_err(String::as_str)
    }

    pub fn commands(&self) -> &Commands {
        &self.peer.commands
    }

    pub fn store(&self) -> &Store {
        self.repository().store()
    }

    /// A header that comes twice could be read one way here and another way by a proxy.
    pub fn header(&self, name: &str) -> Result<Option<&str>, Problem> {
        let mut values = self.http.headers().get_all(name);
        match (values.next().map(HeaderValue::to_str), values.next()) {
            (None, _) => Ok(None),
            (Some(Ok(value)), None) => Ok(Some(value)),
            _ => Err(Problem::bad_request(format!("The {name} header must come once, in ASCII."))),
        }
    }

    /// The value of a `{name}` in the route.
    pub fn segment(&self, name: &str) -> &str {
        self.http.match_info().get(name).unwrap_or_default()
    }

    pub fn query<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        let parsed = Query::from_query(self.http.query_string());
        parsed.map(Query::into_inner).map_err(|error| Problem::bad_request(format!("{error}.")))
    }

    /// At most `request_size_limit` bytes, and at most `limit`. It can be read once.
    ///
    /// The client chooses how long this takes, so a proof that came before must be checked again.
    pub async fn body(&mut self, limit: usize) -> Result<Secret, Problem> {
        let limit = limit.min(self.site.config.limits.request_size);
        if self.header("Content-Encoding")?.is_some_and(|encoding| encoding != "identity") {
            return Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "bad_request",
                "No Content-Encoding is accepted.",
            ));
        }
        let peer = Rc::clone(&self.peer);
        let declared = self.header("Content-Length")?.and_then(|length| length.parse().ok());
        let declared = declared.filter(|_| !self.http.headers().contains_key("Transfer-Encoding"));
        let body = peer.receive_body(declared.unwrap_or(0).min(limit), self.collect(limit)).await?;
        self.site = self.repository().site();
        body
    }

    async fn collect(&mut self, limit: usize) -> Result<Secret, Problem> {
        let (permit, mut body) = (&self.peer.permit, Secret::default());
        while let Some(chunk) = self.payload.next().await {
            let chunk =
                chunk.map_err(|_| Problem::bad_request("The body is broken or incomplete."))?;
            let size = body.len() + chunk.len();
            if size > limit {
                let message = format!("The body is too large: the limit is {limit} bytes.");
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
            }
            if size > USUAL_MESSAGE {
                permit.make_room()?;
            }
            // Once as it is, and once parsed.
            permit.hold(2 * chunk.len())?;
            body.push(&chunk);
        }
        Ok(body)
    }

    /// Whatever the `Content-Type`, so that plain `curl -d` works.
    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Problem> {
        parse_json(self.body(usize::MAX).await?.expose())
    }

    /// For a grant that hands something out, which must wait for this and fail with it.
    pub async fn record_release(&self, entry: Entry) -> Result<(), Problem> {
        let audit = self.repository().audit();
        let outcome = audit.append(entry.clone(), Durability::Durable).await;
        self.count_and_log(&match &outcome {
            Ok(()) => entry,
            Err(error) => entry.failed(error),
        });
        outcome.map_err(|error| crate::repository::Refusal::from(error).into())
    }

    /// For any other decision that no command's actor makes.
    pub async fn record(&self, entry: Entry) {
        self.count_and_log(&entry);
        self.repository().audit().note(entry, Durability::Written).await;
    }

    /// For a check that refuses before any proof has been looked at.
    pub async fn or_record(
        &self,
        command: &str,
        checked: Result<(), Problem>,
    ) -> Result<(), Problem> {
        if let Err(problem) = &checked {
            self.record(self.call.entry(command).unauthenticated(&problem.message)).await;
        }
        checked
    }

    fn count_and_log(&self, entry: &Entry) {
        self.repository().metrics().count(entry, Instant::now() - self.call.began);
        tracing::info!("request {:016x}: {entry}", self.call.id);
    }
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    serde_json::from_slice(body).map_err(|error| {
        Problem::bad_request(format!("The body is not the JSON that is expected: {error}."))
    })
}
