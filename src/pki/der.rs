//! Walking DER without decoding it.

use x509_parser::asn1_rs::{Any, FromDer, Tag};

/// The elements of the sequence with which `der` begins.
pub(super) fn sequence(der: &[u8]) -> Option<Vec<Any<'_>>> {
    let (_, first) = Any::from_der(der).ok().filter(|(_, first)| first.tag() == Tag::Sequence)?;
    elements(first.data)
}

/// This parser borrows, and so leaves no copy of a key.
pub(super) fn elements(mut contents: &[u8]) -> Option<Vec<Any<'_>>> {
    /// No structure that is read here has more.
    const MAX_ELEMENTS: usize = 10;

    let mut elements = Vec::new();
    while !contents.is_empty() && elements.len() < MAX_ELEMENTS {
        let element;
        (contents, element) = Any::from_der(contents).ok()?;
        elements.push(element);
    }
    contents.is_empty().then_some(elements)
}
