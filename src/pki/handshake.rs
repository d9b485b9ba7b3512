//! What a peer's Certificate message may hold, judged before OpenSSL decodes it.

use super::chain::MAX_CERTIFICATES;
use super::keys::cost;

const CERTIFICATE_MESSAGE: u8 = 11;
/// More than a chain may hold, so that one which has grown too long is told so in words.
const MAX_DECODED: usize = 2 * MAX_CERTIFICATES;

/// Any other handshake message is.
pub(super) fn is_affordable(message: &[u8], is_tls_1_3: bool) -> bool {
    match message {
        [CERTIFICATE_MESSAGE, _, _, _, body @ ..] => check(body, is_tls_1_3).is_some(),
        _ => true,
    }
}

/// RFC 5246, section 7.4.2. RFC 8446, section 4.4.2, adds a context and extensions.
fn check(mut body: &[u8], is_tls_1_3: bool) -> Option<()> {
    if is_tls_1_3 {
        take(&mut body, 1)?;
    }
    let mut list = take(&mut body, 3)?;
    for _ in 0..MAX_DECODED {
        if list.is_empty() {
            break;
        }
        cost::check_certificate(take(&mut list, 3)?)?.ok()?;
        if is_tls_1_3 {
            take(&mut list, 2)?;
        }
    }
    list.is_empty().then_some(())
}

/// A field that begins with its length in `width` bytes.
fn take<'a>(input: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let len = input.split_off(..width)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
    input.split_off(..len)
}
