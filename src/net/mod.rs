//! Connections below any door: TLS as the grid speaks it, and what each connection may hold.

#[cfg(feature = "server")]
pub mod accepted;
#[cfg(feature = "server")]
pub mod admission;
pub mod gsi;
