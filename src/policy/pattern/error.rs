//! Why a pattern is refused.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("the pattern is too large or too complex")]
    TooComplex,
    #[error("the pattern is not valid: {0}")]
    Syntax(&'static str),
}
