//! Where the pages are that others link to.

use crate::store::Handle;

pub const CREDENTIALS: &str = "/console/credentials";
pub const SELECTION: &str = "/console/credentials/all";
pub const NEW_TOKEN: &str = "/console/hosts/token";
pub const HOSTS: &str = "/console/hosts";

pub fn credential(handle: Handle) -> String {
    format!("{CREDENTIALS}/{handle}")
}
