//! The ways a request can fail, and assertions about them.

use super::server::is_reference;
use super::wire::Reply;

pub type Outcome<T> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// An ERROR reply, with its lines.
    Error(Vec<String>),
    /// An AUTHORIZATION reply that the client had nothing to answer with.
    Challenged(Reply),
    /// The connection ended, or never began.
    Dropped(String),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{TimedOut, WouldBlock};
        let hung = matches!(error.kind(), TimedOut | WouldBlock);
        assert!(!hung, "the server neither answered nor hung up");
        Self::Dropped(error.to_string())
    }
}

pub trait Refused {
    /// Asserts an ERROR with exactly this line, because scripts match on it.
    fn refused_with(self, line: &str);

    /// Asserts an ERROR that holds these words, in any case. The words are Procura's own:
    /// the reference only has to fail.
    fn refused_for(self, words: &str);

    /// Asserts that the server said no or wanted more proof, where the wording is not promised.
    fn refused(self);
}

impl<T> Refused for Outcome<T> {
    #[track_caller]
    fn refused_with(self, line: &str) {
        match failure(self) {
            Failure::Error(lines) if lines.iter().any(|got| got.trim_end() == line) => {}
            other => panic!("expected the line {line:?}, got {other:?}"),
        }
    }

    #[track_caller]
    fn refused_for(self, words: &str) {
        let says = |lines: &[String]| {
            let text = lines.join("\n").to_lowercase();
            text.contains(&words.to_lowercase())
        };
        match failure(self) {
            Failure::Error(lines) if says(&lines) => {}
            _ if is_reference() => {}
            other => panic!("expected an ERROR about {words:?}, got {other:?}"),
        }
    }

    #[track_caller]
    fn refused(self) {
        match failure(self) {
            Failure::Dropped(why) if !is_reference() => panic!("dropped without a reply: {why}"),
            _ => {}
        }
    }
}

#[track_caller]
fn failure<T>(outcome: Outcome<T>) -> Failure {
    outcome.err().expect("the request was granted")
}
