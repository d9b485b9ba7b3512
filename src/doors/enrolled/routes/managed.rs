//! The admins' route for a host's `managed` flag.
//!
//! It needs no form token: no form can send a PUT, and `admit_admin` refuses another site's script.

use actix_web::HttpResponse;
use serde::{Deserialize, Serialize};

use crate::doors::enrolled::admin::fleet::host_id;
use crate::doors::enrolled::{Fleet, HostAction};
use crate::https::{Answer, HttpsRequest, admit_admin, parse_json};
use crate::net::admission::USUAL_MESSAGE;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Flag {
    managed: bool,
}

pub async fn set_managed(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await;
    let admin = admit_admin(&mut request).await?;
    let flag: Flag = parse_json(body?.expose())?;
    let fleet = Fleet { store: request.store(), operator: &admin.operator };
    fleet.apply(host_id(request.segment("id"))?, HostAction::SetManaged(flag.managed)).await?;
    Ok(HttpResponse::Ok().json(flag))
}
