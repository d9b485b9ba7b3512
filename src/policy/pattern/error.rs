//! Why a pattern is refused.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("FQAN: patterns need VOMS attributes, which this server does not read")]
    Fqan,
    #[error("the pattern is too large or too complex")]
    TooComplex,
    #[error("the pattern is not valid: {0}")]
    Syntax(&'static str),
}
