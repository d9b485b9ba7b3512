//! What each known client does that the protocol leaves open, so that none waits for a timer.

use std::time::Duration;

use crate::base::text;
use crate::protocol::{Command, Request};

/// For a message from an unknown client that looks whole without its NUL.
pub(super) const SILENCE: Duration = Duration::from_millis(250);
/// The same, where a missing `CRED_NAME` would destroy, change or hand out another credential.
const LONG_SILENCE: Duration = Duration::from_secs(5);

/// Numbers of TLS extensions.
const STATUS_REQUEST: u16 = 5;
const SUPPORTED_GROUPS: u16 = 10;
const CERTIFICATE_TIMESTAMP: u16 = 18;
const PADDING: u16 = 21;
const ENCRYPT_THEN_MAC: u16 = 22;
const SESSION_TICKET: u16 = 35;
const SUPPORTED_VERSIONS: u16 = 43;
const CERTIFICATE_SIGNATURES: u16 = 50;

/// As far as its ClientHello tells. This decides only speed and framing, never what it may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Software {
    /// The C clients, and ours. They want a byte after a TLS 1.3 handshake.
    Globus,
    /// JGlobus, and the logon classes in portals.
    Java,
    Arc,
    Other,
}

impl Software {
    pub(super) fn of<'a>(extension: impl Fn(u16) -> Option<&'a [u8]>) -> Self {
        let has = |number| extension(number).is_some();
        let is_openssl = has(ENCRYPT_THEN_MAC) && !has(STATUS_REQUEST);
        let has_one_group = extension(SUPPORTED_GROUPS).is_some_and(|groups| groups.len() == 4);
        // Go's TLS has the first too, and the second with it.
        if has(CERTIFICATE_SIGNATURES) && !has(CERTIFICATE_TIMESTAMP) {
            Self::Java
        } else if !is_openssl || has(SESSION_TICKET) {
            Self::Other
        } else if has_one_group || has(PADDING) {
            Self::Arc
        } else {
            Self::Globus
        }
    }
}

pub(super) fn offers_tls_1_2<'a>(extension: impl Fn(u16) -> Option<&'a [u8]>) -> bool {
    let listed = extension(SUPPORTED_VERSIONS).and_then(|list| list.get(1..));
    listed.is_none_or(|versions| versions.chunks(2).any(|version| version == [3, 3]))
}

/// A request that has the usual fields and no NUL.
pub(super) struct UnterminatedRequest<'a> {
    pub text: &'a [u8],
    pub software: Software,
    pub is_tls_1_3: bool,
    pub is_one_record: bool,
}

impl UnterminatedRequest<'_> {
    /// Whether a known client sends its whole request just so.
    pub fn is_habitual(&self) -> bool {
        let has = |words: &[u8]| text::contains(self.text, words);
        let last_line = self.text.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
        let ends_with = |field: &[u8]| last_line.trim_ascii_start().starts_with(field);
        // Only its requests that must not be cut short have a mark of their own.
        let is_pythons = || {
            (ends_with(b"LIFETIME=") || ends_with(b"TRUSTED_CERTS=1"))
                && (!self.has_consequences()
                    || has(b"\nPASSPHRASE=PASSPHRASE\n")
                    || has(b"\n NEW_PHRASE="))
        };
        self.is_one_record
            && match (self.software, self.text.ends_with(b"\n")) {
                (Software::Java | Software::Arc, ends_a_line) => ends_a_line,
                (Software::Other, false) => !self.is_tls_1_3 && is_pythons(),
                _ => false,
            }
    }

    /// After this much silence the server acts on it.
    pub fn silence(&self) -> Duration {
        match self.command() {
            _ if self.is_habitual() => Duration::ZERO,
            _ if self.has_consequences() => LONG_SILENCE,
            // Their second step sees whatever comes late.
            Some(Command::Get | Command::Put | Command::Store) if self.is_one_record => {
                Duration::ZERO
            }
            _ => SILENCE,
        }
    }

    fn command(&self) -> Option<Command> {
        Request::parse(self.text).ok().map(|request| request.command)
    }

    fn has_consequences(&self) -> bool {
        self.command().is_some_and(Command::acts_at_once)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_clients_own_form_is_acted_on_at_once_where_that_cannot_be_undone() {
        use Software::*;
        let (at_once, long) = (Duration::ZERO, LONG_SILENCE);
        for (software, command, passphrase, end, is_one_record, expected) in [
            (Java, 3, "x", "\n", true, at_once),
            (Arc, 3, "x", "\n", true, at_once),
            (Other, 3, "PASSPHRASE", "", true, at_once),
            (Other, 2, "x", "", true, at_once),
            (Globus, 0, "x", "\n", true, at_once),
            (Java, 3, "x", "\n", false, long),
            (Other, 3, "PASSPHRASE", "\nCRED_NAME=wo", true, long),
            (Java, 3, "x", "", true, long),
            (Globus, 3, "PASSPHRASE", "", true, long),
            (Other, 3, "x", "", true, long),
            (Other, 6, "x", "\n", true, long),
            (Other, 2, "x", "\n", true, SILENCE),
            (Other, 0, "x", "\n", false, SILENCE),
        ] {
            let text = format!(
                "VERSION=MYPROXYv2\nCOMMAND={command}\nUSERNAME=u\nPASSPHRASE={passphrase}\nLIFETIME=0{end}"
            );
            let request = UnterminatedRequest {
                text: text.as_bytes(),
                software,
                is_tls_1_3: false,
                is_one_record,
            };
            assert_eq!(request.silence(), expected, "{software:?} {text:?}");
        }
    }
}
