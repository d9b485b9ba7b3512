//! The admins' route for a host's `managed` flag.
//!
//! It needs no form token: no form can send a PUT, and the gate refuses another site's script.

use actix_web::HttpResponse;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::doors::enrolled::{Act, Fleet, HostError, parse_uuid};
use crate::https::Problem;
use crate::https::request::{Answer, Visit, parse_json};
use crate::net::admission::USUAL_MESSAGE;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Flag {
    managed: bool,
}

pub async fn set_managed(mut visit: Visit) -> Answer {
    let body = visit.body(USUAL_MESSAGE).await;
    let admin = visit.admin().await?;
    let flag: Flag = parse_json(body?.expose())?;
    let fleet = Fleet { store: visit.store(), operator: &admin.operator };
    fleet.apply(visit.host_in_path()?, Act::SetManaged(flag.managed)).await?;
    Ok(HttpResponse::Ok().json(flag))
}

impl Visit {
    pub fn host_in_path(&self) -> Result<Uuid, Problem> {
        Ok(parse_uuid(self.segment("id")).ok_or(HostError::NoSuch("host"))?)
    }
}
