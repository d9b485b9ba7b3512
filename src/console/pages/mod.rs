//! One file for each page, with the forms that it takes.

pub mod audit;
pub mod bans;
pub mod credential;
pub mod credentials;
pub mod host;
pub mod hosts;
mod nodes;
pub mod overview;
pub mod sign_in;
