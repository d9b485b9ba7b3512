//! The site's own network services that the server asks: an OCSP responder and an LDAP directory.

pub mod issuer;
pub mod ldap;
pub mod ocsp;

use std::time::Duration;

use crate::base::fair::Capacity;

/// For one server, connecting included.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// Questions under way to one kind of service.
const AT_ONCE: Capacity = Capacity { common: 32, reserve: 16 };
