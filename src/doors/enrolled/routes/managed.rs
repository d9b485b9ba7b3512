//! The admins' route for a host's `managed` flag.
//!
//! It needs no form token: no form can send a PUT, and the gate refuses another site's script.

use actix_web::HttpResponse;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::doors::enrolled::{Fleet, HostAction, HostError, parse_uuid};
use crate::https::request::parse_json;
use crate::https::{Answer, HttpsRequest, Problem};
use crate::net::admission::USUAL_MESSAGE;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Flag {
    managed: bool,
}

pub async fn set_managed(mut request: HttpsRequest) -> Answer {
    let body = request.body(USUAL_MESSAGE).await;
    let admin = request.admin().await?;
    let flag: Flag = parse_json(body?.expose())?;
    let fleet = Fleet { store: request.store(), operator: &admin.operator };
    fleet.apply(request.host_in_path()?, HostAction::SetManaged(flag.managed)).await?;
    Ok(HttpResponse::Ok().json(flag))
}

impl HttpsRequest {
    pub fn host_in_path(&self) -> Result<Uuid, Problem> {
        Ok(parse_uuid(self.segment("id")).ok_or(HostError::NoSuch("host"))?)
    }
}
