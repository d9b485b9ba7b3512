//! Where the pages are that others link to.

use crate::store::Handle;

pub const CREDENTIALS: &str = "/console/credentials";
pub const HOSTS: &str = "/console/hosts";

pub fn credential(handle: Handle) -> String {
    format!("{CREDENTIALS}/{handle}")
}
