//! What must hold for any of MyProxy's files, and for any marker.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::time::Duration;

use super::marker::{Digest, FileState, Marker, Version};
use super::{data, stem};
use crate::base::clock::Timestamp;
use crate::base::fuzz_harness::{Parser, accepted, parts, seeds};
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::Record;
use crate::store::fuzz::credential;

pub const PARSERS: &[Parser] = &[
    Parser { name: "data", seeds: || seeds([DATA, &DATA.replace('\n', "\r\n")]), check: data_file },
    Parser { name: "stem", seeds: || seeds(STEMS), check: stem },
    Parser { name: "marker", seeds: markers, check: marker },
];

const DATA: &str = "OWNER=/CN=owner\nPASSPHRASE=abJnggxhB/yWI\nLIFETIME=43200\nNAME=job\n\
    DESCRIPTION=café\nRETRIEVERS=*\nKEYRETRIEVERS=\nTRUSTED_RETRIEVERS=a\nRENEWERS=b\n\
    USERNAME=u\nEND_OPTIONS\n";
const STEMS: [&str; 3] = ["u\0\0u", ".a-b\0.c\0-a-b--c", "/CN=owner\0job/1\0x"];

fn as_record(file: &[u8]) -> Option<Record> {
    let data = accepted(data::parse(file))?;
    let id = CredentialId::new(data.username.unwrap_or_default(), data.name);
    let record = Record::new(id, data.owner, data.terms, credential(), Timestamp(0));
    Some(Record { passphrase_hash: data.passphrase_hash, ..record })
}

/// What was imported can be exported, and imported again unchanged.
fn data_file(input: &[u8]) -> Option<()> {
    let mut record = as_record(input)?;
    let again = as_record(data::write(&record).unwrap().expose()).unwrap();
    let longest = Duration::from_secs(i32::MAX as u64);
    record.terms.lifetime = record.terms.lifetime.map(|span| span.min(longest));
    assert!(again.encode().unwrap() == record.encode().unwrap(), "{again:?} {record:?}");
    Some(())
}

/// A username, a credential name, and a stem that may or may not be theirs.
fn stem(input: &[u8]) -> Option<()> {
    let [username, name, other] = parts(input).map(Text::from);
    let id = CredentialId::new(username.clone(), Some(name));
    let whose = |stem: &Text, recorded: Option<&Text>| {
        let guesses = [username.clone(), Text::default()];
        accepted(stem::username(stem, recorded.cloned(), id.name.as_ref(), guesses))
    };
    let stem = stem::of(&id).unwrap();
    let file_name = stem.as_bytes();
    assert!(file_name.len() < 200 && !file_name.contains(&b'/') && !file_name.starts_with(b"."));
    assert_eq!(whose(&stem, Some(&username)).as_ref(), Some(&username));
    // Whoever a stem is taken to belong to, a file that said so would be believed.
    if let Some(guessed) = whose(&other, None).filter(|_| !other.as_bytes().starts_with(b".")) {
        assert_eq!(whose(&other, Some(&guessed)), Some(guessed));
    }
    Some(())
}

fn markers() -> Vec<Vec<u8>> {
    let (mut marker, digest) = (Marker::default(), Digest::of(b""));
    let version = Version::of(&as_record(DATA.as_bytes()).unwrap()).unwrap();
    let stem = b"u-job".into();
    marker.add(FileState { directory: digest, stem, stamp: digest, version, in_conflict: false });
    vec![postcard::to_stdvec(&marker).unwrap()]
}

fn marker(input: &[u8]) -> Option<()> {
    let rewrite = |bytes: &[u8]| {
        Some(postcard::to_stdvec(&postcard::from_bytes::<Marker>(bytes).ok()?).unwrap())
    };
    let written = rewrite(input)?;
    assert_eq!(rewrite(&written), Some(written));
    Some(())
}
