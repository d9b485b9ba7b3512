//! Distinguished names and host names: printing, reading and comparing them.

pub(super) mod folded;
mod host_name;
mod ldap;
pub(super) mod name;
pub(super) mod subject;
