//! What hosts send and are sent, with its compression, encryption and signatures.

pub mod cipher;
pub mod json;
pub mod packing;
pub mod register;
pub mod signature;
