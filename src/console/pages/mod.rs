//! One file for each page, with the forms that it takes.

pub mod audit;
pub mod bans;
pub mod credential;
pub mod credentials;
mod explain;
pub mod host;
pub mod hosts;
mod nodes;
pub mod overview;
pub mod selection;
pub mod sign_in;
pub mod tokens;
