//! Registration: learning a host's keys, and whether its TPM is genuine.

pub mod activation;
pub mod applicants;
pub mod identity;
pub mod rate;
pub mod trust;
pub mod webhook;
