//! Inputs that are cheap to make, and costly for a server that works on them without a budget.

use super::{Credential, Draft, Proxy};

/// A linear matcher follows 3,000 states through each digit of [`long_named_proxy`].
pub const PATTERN: &str = "(*1){3000}x";

/// An independent proxy whose name ends in 30,000 ones.
pub fn long_named_proxy(user: &Credential) -> Credential {
    Draft::proxy_named(user, Proxy::Independent, &"1".repeat(30_000)).signed_by(user)
}
