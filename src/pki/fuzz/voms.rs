//! Attribute certificates and `.lsc` files.

use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, seeds};
use crate::pki::voms::{self, AttributeCertificate, parse_lsc};

const SIGNED: &[u8] = include_bytes!("../../../testdata/voms-attributes.der");

pub const VOMS: &[Parser] = &[
    Parser { name: "attribute-certificate", seeds: || seeds([SIGNED]), check: attributes },
    Parser {
        name: "lsc",
        seeds: || seeds(["/CN=a\r\n\"/CN=b\"\n--- NEXT\n/CN=c\n/CN=d\n"]),
        check: lsc,
    },
];

/// Nothing verifies but what was signed, and no VO speaks for another.
fn attributes(input: &[u8]) -> Option<()> {
    let read = accepted(AttributeCertificate::from_der(input))?;
    for fqan in &read.fqans {
        assert_fit_to_show(fqan);
        assert_eq!(fqan.split('/').nth(1), Some(&*read.vo));
    }
    let _ = (read.signers_chain(), read.check_extensions());
    let signed = AttributeCertificate::from_der(SIGNED).unwrap();
    let verifies = read.check_signature(signed.signers_chain().unwrap().leaf()).is_ok();
    assert!(verifies || input != SIGNED);
    let claims =
        |each: &AttributeCertificate| (each.fqans.clone(), each.not_before, each.not_after);
    assert!(!verifies || claims(&read) == claims(&signed));
    voms::extension(&[read]).unwrap().map(drop)
}

/// An empty list of names would match every signer.
fn lsc(input: &[u8]) -> Option<()> {
    let chains = accepted(parse_lsc(input))?;
    assert!(!chains.is_empty() && chains.iter().all(|names| !names.is_empty()));
    Some(())
}
