//! The structures, against what swtpm made. The end-to-end tests have the live TPM.

use super::attest::Signed;
use super::fuzz::*;
use super::*;

const BANK: Hash = Hash::Sha256;

fn sha256(data: &[u8]) -> Measurement {
    Measurement::of(BANK, data)
}

fn quote() -> Signed<'static> {
    Attest::parse(QUOTE).unwrap().verify(QUOTE_SIGNATURE, &Public::parse(AK).unwrap()).unwrap()
}

#[test]
fn a_quote_gives_the_sha256_values_that_were_signed() {
    let seven = Measurement::default().extended(sha256(b"procura"));
    assert_eq!(
        quote().pcrs(QUOTED_PCRS, BANK).unwrap(),
        [(0, Measurement::default()), (7, seven)].into()
    );
    assert_eq!(quote().nonce(), [1, 2]);
    assert!(!quote().certifies(&Public::parse(AK).unwrap()));
}

#[test]
fn the_same_bytes_cut_into_other_values_are_refused() {
    // The first value is SHA-1's twenty zeros, and the second is thirty-two more.
    let mut dump = QUOTED_PCRS.to_vec();
    assert_eq!((dump[140], dump[206]), (20, 32));
    (dump[140], dump[206]) = (32, 20);
    assert!(matches!(quote().pcrs(&dump, BANK), Err(TpmError::OtherPcrs)));
}

#[test]
fn no_bit_of_a_quote_can_change_and_nothing_can_be_cut_off() {
    let key = Public::parse(AK).unwrap();
    for bit in 0..QUOTE.len() * 8 {
        let mut message = QUOTE.to_vec();
        message[bit / 8] ^= 1 << (bit % 8);
        assert!(Attest::parse(&message).and_then(|it| it.verify(QUOTE_SIGNATURE, &key)).is_err());
    }
    assert!((0..QUOTE.len()).all(|len| Attest::parse(&QUOTE[..len]).is_err()));
    assert!((0..AK.len()).all(|len| Public::parse(&AK[..len]).is_err()));
}

#[test]
fn an_attestation_key_needs_each_of_its_attributes() {
    Public::parse(AK).unwrap().check_attests("key").unwrap();
    for (byte, bit, name) in [
        (9, 0x02, "fixedTPM"),
        (9, 0x10, "fixedParent"),
        (9, 0x20, "sensitiveDataOrigin"),
        (7, 0x01, "restricted"),
        (7, 0x02, "decrypt"),
        (7, 0x04, "sign"),
    ] {
        let mut area = AK.to_vec();
        area[byte] ^= bit;
        let error = Public::parse(&area).unwrap().check_attests("key").unwrap_err().to_string();
        assert!(error.ends_with(name), "{error}");
    }
}

#[test]
fn secure_boot_counts_only_before_the_separator() {
    let variable = |value: u8| {
        let guid = hex::decode("61dfe48bca93d211aa0d00e098032b8c0a000000000000000100000000000000");
        [&guid.unwrap()[..], b"S\0e\0c\0u\0r\0e\0B\0o\0o\0t\0", &[value]].concat()
    };
    let (on, off) = (variable(1), variable(0));
    let [on, off] = [&on, &off].map(|data| (7, 0x8000_0001, data.as_slice()));
    let (separator, disguised) = ((7, 4, &[0; 4][..]), (7, 13, &[0; 4][..]));
    let shows =
        |events: &[_]| uefi::Log::parse(&uefi_log(events), BANK).unwrap().shows_secure_boot();
    assert!(shows(&[on, separator]));
    assert!(!shows(&[off, separator]) && !shows(&[on]) && !shows(&[off, separator, on, separator]));
    assert!(!shows(&[off, disguised, on, separator]));
}

#[test]
fn the_startup_locality_or_an_hcrtm_sets_pcr_0s_first_value() {
    let (locality, hcrtm) = ((0, 3, &b"StartupLocality\0\x03"[..]), (0, 0x8000_0010, &b"v1"[..]));
    for (events, last) in
        [(&[locality, (0, 8, b"v1")][..], 3), (&[hcrtm], 4), (&[(0, 8, b"v1")], 0)]
    {
        let first = Measurement::filled(BANK, [0; 31].into_iter().chain([last]));
        let expected = [(0, first), (1, Measurement::default())]
            .map(|(pcr, value)| (pcr, value.extended(sha256(b"v1"))));
        for padding in [&[][..], &[0; 99], &[0xFF; 99]] {
            let log = [&uefi_log(&[events, &[(1, 8, b"v1")]].concat()), padding].concat();
            assert_eq!(uefi::Log::parse(&log, BANK).unwrap().replay(), expected.into());
        }
    }
}

#[test]
fn ima_entries_keep_spaces_in_names_and_mark_violations() {
    let entries = IMA_LOG.lines().map(|line| ima::Entry::parse(line, BANK).unwrap());
    let read: Vec<_> = entries.map(|entry| (entry.name, entry.digest.is_some())).collect();
    assert_eq!(read, [("/a b", true), ("/c", true), ("/d", false)]);
}

#[test]
fn an_ima_name_that_is_not_utf8_is_measured_as_the_kernel_measures_it() {
    let start = format!("10 11 ima-ng sha1:{} ", "00".repeat(20));
    let line = ima::as_text(&[start.as_bytes(), b"/caf\xe9/\xc3\xa9"].concat());
    let entry = ima::Entry::parse(&line, BANK).unwrap();
    assert_eq!(entry.name, "/caf\0e9/é");
    let fields = [&b"\x1a\0\0\0sha1:\0"[..], &[0; 20], b"\x09\0\0\0/caf\xe9/\xc3\xa9\0"];
    assert_eq!(entry.measurement, sha256(&fields.concat()));
    assert!(ima::Entry::parse(&format!("{start}/caf\0e"), BANK).is_err());
}

#[test]
fn a_files_digest_has_one_spelling() {
    let read = |digits: String| ima::split_digest(&format!("sha256:{digits}")).map(|it| it.1);
    assert_eq!(read("0f".repeat(32)), Some(vec![15; 32]));
    for odd in ["0F", "0g", "0x", "0", "-1"] {
        assert_eq!(read(format!("{odd}{}", "0f".repeat(31))), None, "{odd}");
    }
}
