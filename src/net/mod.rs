//! Connections below any door: TLS as the grid speaks it, and what each connection may hold.

pub mod accepted;
pub mod admission;
pub mod gsi;
