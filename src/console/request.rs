//! An admin's request: the check before it, the token in its form, and the page that answers it.

use std::sync::Arc;

use actix_web::http::{Method, StatusCode};
use maud::Markup;
use subtle::ConstantTimeEq;

use super::parts::TOKEN_FIELD;
use super::{Console, layout};
use crate::admin::Admin;
use crate::base::secret::Secret;
use crate::base::text::rearranges_text;
use crate::doors::enrolled::Fleet;
use crate::https::{Administrator, Answer, HttpsRequest, Problem, admit_admin};
use crate::net::admission::USUAL_MESSAGE;

/// In characters. A lock's or a ban's message goes out with each refusal.
pub const MAX_MESSAGE: usize = 500;

pub struct AdminRequest {
    pub https: HttpsRequest,
    pub admin: Administrator,
    pub console: Arc<Console>,
    /// What was posted.
    fields: Vec<(String, String)>,
}

/// Runs `handler` for an admin, and makes a page of any problem.
pub async fn admit(
    console: &Arc<Console>,
    mut request: HttpsRequest,
    handler: impl AsyncFnOnce(AdminRequest) -> Answer,
) -> Answer {
    // Before the check, since the client chooses how long it takes.
    let form = match *request.http.method() {
        Method::GET => None,
        _ => Some(request.body(USUAL_MESSAGE).await),
    };
    let admin = match admit_admin(&mut request).await {
        Ok(admin) => admin,
        Err(problem) => return Ok(layout::turn_away(&request, &problem)),
    };
    let admin_request = AdminRequest {
        https: request,
        admin: admin.clone(),
        console: Arc::clone(console),
        fields: Vec::new(),
    };
    let answer = async { handler(admin_request.with_form(form.transpose()?).await?).await };
    Ok(answer.await.unwrap_or_else(|problem| layout::apologise(&admin, &problem)))
}

impl AdminRequest {
    async fn with_form(mut self, form: Option<Secret>) -> Result<Self, Problem> {
        let Some(body) = form else { return Ok(self) };
        self.fields = url::form_urlencoded::parse(body.expose()).into_owned().collect();
        if self.field(TOKEN_FIELD).as_bytes().ct_eq(self.admin.form_token().as_bytes()).into() {
            return Ok(self);
        }
        let cause = "This form is out of date, or is not the console's. Nothing was changed.";
        self.https.record(self.admin.operator.entry("ADMIN").unauthenticated(cause)).await;
        Err(Problem::new(StatusCode::FORBIDDEN, "cross_site", cause))
    }

    /// Empty if it was not posted.
    pub fn field(&self, name: &str) -> &str {
        self.fields.iter().find(|(field, _)| field == name).map_or("", |(_, value)| value)
    }

    /// What callers are to be told, which may be nothing.
    pub fn message(&self) -> Result<&str, Problem> {
        let words = self.field("message").trim();
        if words.chars().count() > MAX_MESSAGE || words.contains(rearranges_text) {
            let rule = format!("The message must be one line of up to {MAX_MESSAGE} characters.");
            return Err(Problem::bad_request(rule));
        }
        Ok(words)
    }

    /// The store, as `procura admin` has it.
    pub fn tools(&self) -> Admin {
        let installation = &self.console.installation;
        Admin::new(self.https.store().clone(), self.admin.operator.clone(), installation)
    }

    pub fn fleet(&self) -> Fleet<'_> {
        Fleet { store: self.https.store(), operator: &self.admin.operator }
    }

    pub fn page(&self, title: &str, content: Markup) -> Answer {
        Ok(layout::page(StatusCode::OK, &self.admin, self.https.http.path(), title, content))
    }
}
