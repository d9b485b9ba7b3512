//! VOMS, against the real server and with the real tools as judges.

mod client;
mod patterns;
mod server;

use crate::support::Site;
use crate::support::process::private_network;
use crate::support::voms::Vo;

const PILOT: &str = "lab:/lab/ops/Role=pilot";
const AS_PILOT: [&str; 3] = ["/lab/ops/Role=pilot", "/lab/ops", "/lab"];

fn site_with_vo() -> (Site, Vo) {
    private_network();
    let site = Site::new();
    let vo = Vo::start(&site, "lab");
    (site, vo)
}
