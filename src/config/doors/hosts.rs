//! What the server allows worker hosts.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Hosts {
    pub registration_lifetime: Duration,
    pub simple_registration: bool,
    pub unsigned_reports: bool,
}

impl Default for Hosts {
    fn default() -> Self {
        Self {
            registration_lifetime: Duration::from_secs(30 * 24 * 3600),
            simple_registration: false,
            unsigned_reports: false,
        }
    }
}
