//! Reading a request's token, cookies and certificate, and where a browser says that it came from.

use actix_web::http::StatusCode;

use super::{HttpsRequest, Problem};
use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::pki::Untrusted;
use crate::policy::Caller;
use crate::protocol::Command;

pub fn bearer_token(request: &HttpsRequest) -> Result<Option<&str>, Problem> {
    let in_authorization =
        request.header("Authorization")?.map(|value| match value.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer") => Ok(token.trim()),
            _ => Err(Problem::unauthenticated("Authorization must be Bearer and a token.")),
        });
    match (in_authorization.transpose()?, request.header("Guacamole-Token")?) {
        (Some(one), Some(other)) if one != other => {
            Err(Problem::bad_request("There are two different tokens."))
        }
        (one, other) => Ok(one.or(other)),
    }
}

/// As on the MyProxy port, a certificate from an unknown CA counts as none for a GET.
pub fn certificate_holder(request: &HttpsRequest, command: Command) -> Result<Caller, String> {
    let refused =
        |cause: &dyn std::fmt::Display| format!("The client certificate is refused: {cause}");
    let Some(chain) = request.client_chain().map_err(|cause| refused(&cause))? else {
        return Ok(Caller::anonymous());
    };
    match request.site.trust.verify(chain, Timestamp::now()) {
        Ok(verified) => Ok(Caller::holding(&verified)),
        Err(Untrusted::UnknownIssuer { .. }) if command == Command::Get => Ok(Caller::anonymous()),
        Err(fault) => Err(refused(&fault)),
    }
}

/// A browser presents its certificate for any page that asks, so another site's page
/// must not be able to act with it. Other clients send neither header.
pub fn check_same_origin(request: &HttpsRequest) -> Result<(), Problem> {
    let own = request.header("Host")?.map(|host| format!("https://{host}"));
    let is_foreign = request.header("Origin")?.is_some_and(|origin| Some(origin) != own.as_deref())
        || request
            .header("Sec-Fetch-Site")?
            .is_some_and(|site| !["same-origin", "none"].contains(&site));
    match is_foreign {
        true => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "cross_site",
            "Requests from another site's page are refused.",
        )),
        false => Ok(()),
    }
}

/// Other services on this host may have set cookies that are not even text.
pub fn cookie(request: &HttpsRequest, name: &str) -> Option<Token> {
    let headers = request.http.headers().get_all("Cookie");
    let mut pairs = headers.flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
    let value =
        pairs.find_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    Token::parse(str::from_utf8(value?).ok()?)
}
