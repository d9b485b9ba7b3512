//! A host that enrols with a token, and then signs its requests.

pub mod enrolment;
mod state;
pub mod worker;
