//! Following a one-time link, and signing out.
//!
//! The link only moves its token into a cookie, and the next request spends it. So whatever
//! fetches it for a preview, and keeps no cookies, leaves it unspent.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};

use crate::admin::console::{ConsoleTokens, SESSION_LIFETIME, Stage};
use crate::audit::Durability;
use crate::base::secret::Token;
use crate::console::layout::{self, redirect};
use crate::console::request::AdminRequest;
use crate::https::{
    Answer, BY_LINK, HttpsRequest, Problem, SESSION_COOKIE, check_same_origin, cookie, operator,
};
use crate::repository::Refusal;

const LINK_COOKIE: &str = "__Host-procura-link";
const REDIRECT_TIME: Duration = Duration::from_secs(60);
/// By these a browser says that nobody has asked for the page yet.
const PREFETCH_HEADERS: [&str; 4] = ["Sec-Purpose", "Purpose", "X-Purpose", "X-Moz"];
const SIGN_IN: &str = "CONSOLE_SIGN_IN";

pub async fn follow_link(request: HttpsRequest) -> Answer {
    let answer = async {
        check_deliberate(&request)?;
        if let Some(token) = Token::parse(request.segment("token"))
            && ConsoleTokens::open(request.store())
                .await?
                .holder(Stage::Link, &token)
                .await?
                .is_some()
        {
            return set_cookie(
                redirect("/console/enter"),
                LINK_COOKIE,
                Some((&token, REDIRECT_TIME)),
            );
        }
        Err(refuse_link(&request).await)
    };
    answer.await.or_else(|problem| Ok(layout::turn_away(&request, &problem)))
}

pub async fn enter(request: HttpsRequest) -> Answer {
    let answer = async {
        check_deliberate(&request)?;
        let link = cookie(&request, LINK_COOKIE).ok_or_else(|| {
            Problem::unauthenticated(
                "The console needs cookies. Allow them, and follow the link again.",
            )
        })?;
        let tokens = ConsoleTokens::open(request.store()).await?;
        let Some(principal) = tokens.spend(Stage::Link, &link).await? else {
            return Err(refuse_link(&request).await);
        };
        let operator = operator(&request, principal.clone(), BY_LINK);
        operator
            .audit
            .append(operator.entry(SIGN_IN), Durability::Durable)
            .await
            .map_err(Refusal::from)?;
        let (session, _) = tokens.issue(Stage::Session, principal).await?;
        let response =
            set_cookie(redirect("/console"), SESSION_COOKIE, Some((&session, SESSION_LIFETIME)))?;
        set_cookie(response, LINK_COOKIE, None)
    };
    answer.await.or_else(|problem| Ok(layout::turn_away(&request, &problem)))
}

pub async fn sign_out(request: AdminRequest) -> Answer {
    if let Some(session) = request.admin.session() {
        ConsoleTokens::open(request.https.store()).await?.spend(Stage::Session, session).await?;
        request.admin.operator.did("CONSOLE_SIGN_OUT", |entry| entry).await;
    }
    set_cookie(redirect("/console/signed-out"), SESSION_COOKIE, None)
}

pub async fn signed_out(_: HttpsRequest) -> Answer {
    Ok(layout::sign_in(StatusCode::OK, "Signed out", "The session has ended."))
}

fn check_deliberate(request: &HttpsRequest) -> Result<(), Problem> {
    if PREFETCH_HEADERS.iter().any(|name| request.http.headers().contains_key(*name)) {
        return Err(Problem::forbidden("A link is not followed for a preview. Open it yourself."));
    }
    check_same_origin(request)
}

async fn refuse_link(request: &HttpsRequest) -> Problem {
    let cause = "This link has been used, has expired, or is not complete.";
    request.record(request.call.entry(SIGN_IN).unauthenticated(cause)).await;
    Problem::unauthenticated(cause)
}

/// `None` removes it.
fn set_cookie(mut response: HttpResponse, name: &str, value: Option<(&Token, Duration)>) -> Answer {
    let (text, seconds) =
        value.map(|(token, lifetime)| (token.text(), lifetime.as_secs())).unwrap_or_default();
    let cookie =
        format!("{name}={}; Max-Age={seconds}; Path=/; Secure; HttpOnly; SameSite=Strict", *text);
    let cookie = header::HeaderValue::try_from(cookie).map_err(Refusal::internal)?;
    response.headers_mut().append(header::SET_COOKIE, cookie);
    Ok(response)
}
