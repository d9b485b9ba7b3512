//! The routes of worker hosts, and of their admins.

pub mod glpi;
pub mod managed;
pub mod signed;
