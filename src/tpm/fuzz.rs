//! What must hold for anything that a host, or its TPM, sends.

use super::command::{Code, parse_reply};
use super::{Attest, Digest, Hash, Public, credential, ima, pcrs, uefi};
use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, seeds};

macro_rules! sample {
    ($name:literal) => {
        include_bytes!(concat!("../../testdata/swtpm/", $name))
    };
}

pub const EK: &[u8] = sample!("ek.pub");
pub const AK: &[u8] = sample!("ak.pub");
pub const QUOTE: &[u8] = sample!("quote.msg");
pub const QUOTE_SIGNATURE: &[u8] = sample!("quote.sig");
pub const QUOTED_PCRS: &[u8] = sample!("quote.pcrs");
pub const CERTIFY: &[u8] = sample!("certify.msg");
pub const CERTIFY_SIGNATURE: &[u8] = sample!("certify.sig");

pub const IMA_LOG: &str = "\
10 1111111111111111111111111111111111111111 ima-ng sha1:0123456789abcdef0123456789abcdef01234567 /a b
10 1111111111111111111111111111111111111111 ima-sig sha1:0123456789abcdef0123456789abcdef01234567 /c 0302
10 0000000000000000000000000000000000000000 ima-sig sha1:0000000000000000000000000000000000000000 /d \n";

pub const PARSERS: &[Parser] = &[
    Parser { name: "public", seeds: || seeds([EK, AK, &rsa_key()]), check: public },
    Parser { name: "attest", seeds: || seeds([QUOTE, CERTIFY]), check: attest },
    Parser { name: "signature", seeds: || seeds([QUOTE_SIGNATURE]), check: signature },
    Parser { name: "pcr_values", seeds: || seeds([QUOTED_PCRS]), check: pcr_values },
    Parser {
        name: "uefi_log",
        seeds: || seeds([uefi_log(&[(7, 4, &[0; 4]), (4, 13, b"a boot loader")])]),
        check: uefi,
    },
    Parser { name: "ima_log", seeds: || seeds([IMA_LOG]), check: ima_log },
    Parser {
        name: "reply",
        seeds: || seeds([b"\x80\x02\0\0\0\x13\0\0\0\0\x80\0\0\0\0\0\0\x01!"]),
        check: reply,
    },
];

fn rsa_key() -> Vec<u8> {
    let head = b"\0\x01\0\x0B\0\x03\0\xB2\0\0\0\x06\0\x80\0\x43\0\x10\x08\0\0\0\0\0\x01\0";
    crate::tpm::wire::sized(&[&head[..], &[0xFF; 256]].concat())
}

/// Each event is a PCR, a type, and the data that it measures.
pub fn uefi_log(events: &[(u32, u32, &[u8])]) -> Vec<u8> {
    let header = b"Spec ID Event03\0\0\0\0\0\0\x02\0\x02\x01\0\0\0\x0B\0\x20\0\0";
    let mut log = [&[0, 0, 0, 0, 3, 0, 0, 0][..], &[0; 20], &[33, 0, 0, 0], header].concat();
    for (pcr, kind, data) in events {
        log.extend([*pcr, *kind, 1].map(u32::to_le_bytes).concat());
        log.extend(
            [&[0x0B, 0][..], &Digest::of(data).0, &(data.len() as u32).to_le_bytes(), data]
                .concat(),
        );
    }
    log
}

fn public(input: &[u8]) -> Option<()> {
    let key = accepted(Public::parse(input))?;
    assert_eq!(key.to_bytes(), input);
    let (attests, endorses) = (accepted(key.check_attests("key")), accepted(key.check_endorses()));
    assert!(attests.and(endorses).is_none(), "{:?} can do both", key.describe());
    accepted(credential::make(&key, &key, &[7; 32]));
    Some(())
}

fn attest(input: &[u8]) -> Option<()> {
    let key = Public::parse(AK).ok()?;
    for (signed, signature) in [(QUOTE, QUOTE_SIGNATURE), (CERTIFY, CERTIFY_SIGNATURE)] {
        let verified = accepted(accepted(Attest::parse(input))?.verify(signature, &key));
        assert_eq!(verified.is_some(), input == signed);
    }
    Some(())
}

fn signature(input: &[u8]) -> Option<()> {
    let (key, other) = (Public::parse(AK).ok()?, Public::parse(&rsa_key()).ok()?);
    assert!(accepted(Attest::parse(QUOTE).ok()?.verify(input, &other)).is_none());
    accepted(Attest::parse(QUOTE).ok()?.verify(input, &key)).map(drop)
}

/// Whatever is accepted gives the values that the TPM signed.
fn pcr_values(input: &[u8]) -> Option<()> {
    let quote =
        Attest::parse(QUOTE).ok()?.verify(QUOTE_SIGNATURE, &Public::parse(AK).ok()?).ok()?;
    let values = accepted(quote.pcrs(input, Hash::Sha256))?;
    assert_eq!(Some(&values), quote.pcrs(QUOTED_PCRS, Hash::Sha256).ok().as_ref());
    assert_eq!(pcrs::values_in_dump(&pcrs::dump(Hash::Sha256, &values)).ok()?.len(), values.len());
    Some(())
}

fn uefi(input: &[u8]) -> Option<()> {
    let log = accepted(uefi::Log::parse(input, Hash::Sha256))?;
    let replayed = log.replay();
    assert!(log.events.iter().all(|event| replayed.contains_key(&event.pcr)));
    assert!(!log.shows_secure_boot() || replayed.contains_key(&uefi::SECURE_BOOT_PCR));
    log.events.iter().for_each(|event| assert_fit_to_show(event.describe()));
    Some(())
}

fn ima_log(input: &[u8]) -> Option<()> {
    let (log, mut lines) = (str::from_utf8(input).ok()?, 0);
    for entry in ima::Entries::new(log, Hash::Sha256, false) {
        let entry = accepted(entry)?;
        assert_eq!(entry.digest.is_none(), entry.measurement.as_bytes() == [0xFF; 32]);
        lines += entry.lines;
    }
    assert!((ima::count_lines(log)..=log.split('\n').count()).contains(&lines));
    Some(())
}

fn reply(input: &[u8]) -> Option<()> {
    let reply = accepted(parse_reply(Code::CreatePrimary, input))?;
    assert!(reply.fields().rest().len() < input.len());
    Some(())
}
