//! The JSON API: the repository's commands over HTTPS, for the holder of a certificate or of
//! another door's proof.

mod authenticate;
pub mod credentials;
pub mod proxies;
