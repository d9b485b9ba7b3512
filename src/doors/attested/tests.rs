//! The limits on strangers, and what a policy file may say.

use std::net::IpAddr;

use super::error::AttestationError;
use super::registrar::applicants::{
    ApplicantList, ListedApplicant, MAX_APPLICANTS, MAX_APPLICANTS_PER_SOURCE,
};
use super::registrar::rate::RegistrationRate;
use super::*;
use crate::base::clock::Timestamp;
use crate::tpm::Digest;

fn listed(number: usize, source: usize, is_undecided: bool) -> ListedApplicant {
    ListedApplicant {
        key: Digest::of(&number.to_be_bytes()),
        id: format!("n{number}").parse().unwrap(),
        source: IpAddr::from((source as u32).to_be_bytes()),
        expires: Timestamp::NEVER,
        ask_at: is_undecided.then(Millis::now),
        attempts: 0,
    }
}

#[test]
fn no_flood_takes_the_place_of_an_applicant_that_awaits_the_webhook() {
    let mut list = ApplicantList::default();
    list.take(listed(0, 0, true)).unwrap();
    for number in 1..4 * MAX_APPLICANTS {
        list.take(listed(number, number, false)).unwrap();
    }
    assert_eq!(list.0.len(), MAX_APPLICANTS);
    let taken = (4 * MAX_APPLICANTS..8 * MAX_APPLICANTS)
        .filter(|&number| list.take(listed(number, number, true)).is_ok());
    assert_eq!(taken.count(), MAX_APPLICANTS - 1);
    assert_eq!(list.0[0].id.as_str(), "n0");
}

#[test]
fn one_source_can_push_out_only_its_own_applicants() {
    let mut list = ApplicantList::default();
    list.take(listed(0, 0, false)).unwrap();
    (1..4 * MAX_APPLICANTS).for_each(|number| list.take(listed(number, 1, false)).unwrap());
    assert_eq!((list.0.len(), list.0[0].id.as_str()), (1 + MAX_APPLICANTS_PER_SOURCE, "n0"));
}

#[test]
fn a_source_that_registers_too_often_waits_for_the_next_minute() {
    let (registration_rate, [one, other]) =
        (RegistrationRate::default(), [1, 2].map(|last| IpAddr::from([10, 0, 0, last])));
    assert_eq!(
        (0..500).filter(|_| registration_rate.count(one, Timestamp(10)).is_ok()).count(),
        120
    );
    assert!(matches!(
        registration_rate.count(one, Timestamp(10)),
        Err(AttestationError::TooSoon { seconds: 50, .. })
    ));
    registration_rate.count(other, Timestamp(10)).unwrap();
    registration_rate.count(one, Timestamp(60)).unwrap();
}

#[test]
fn a_policy_that_is_empty_or_misspelt_is_refused() {
    for (json, words) in [
        ("{}", "demands nothing"),
        (r#"{"pcr": {}}"#, "unknown field `pcr`"),
        (r#"{"pcrs": {"7": []}}"#, "at least one value"),
        (r#"{"pcrs": {"7": ["00"]}}"#, "64 hex digits"),
        (r#"{"uefi": {}}"#, "no rule"),
        (r#"{"uefi": {"secureboot": true}}"#, "unknown field"),
        (r#"{"uefi": {"allowed": {"17": []}}}"#, "PCR 17"),
        (r#"{"ima": {}}"#, "is empty"),
        (r#"{"ima": {"allowed": {"/a": ["00"]}}}"#, "sha256:HEX"),
        (r#"{"ima": {"allowed": {"/a": []}, "excluded": ["/"]}}"#, "prefixes"),
        (r#"{"ima": {"allowed": {"/a": []}, "excluded": ["/var/*"]}}"#, "has a *"),
        (r#"{"ima": {"allowed": {"/a": ["sha256:00112233445566778899aabbccddeeff"]}}}"#, "whole"),
        (r#"{"uefi": {"allowed": {"4": []}}}"#, "PCR 4 no digest"),
        (r#"{"pcrs": {"7": [], "7": []}}"#, "7 is repeated"),
        (r#"{"uefi": {"allowed": {"4": [], "4": []}}}"#, "4 is repeated"),
        (r#"{"ima": {"allowed": {"/a": [], "/a": []}}}"#, r#""/a" is repeated"#),
    ] {
        let error =
            NodePolicy::parse(json.as_bytes()).and_then(|policy| policy.check()).unwrap_err();
        assert!(error.contains(words), "{json}: {error}");
    }
}

#[test]
fn what_keylime_has_and_cannot_be_carried_over_is_refused_by_name() {
    for (file, words) in [
        (r#"{"digests": {}, "excludes": ["/a(?!b)"]}"#, "/a(?!b) is refused: look-around"),
        (r#"{"digests": {}, "excludes": [".*"]}"#, "every file"),
        (r#"{"digests": {}, "excludes": ["/a)|(.*"]}"#, "is refused"),
        (r#"{"digests": {}, "ima": {"dm_policy": {}}}"#, "dm_policy"),
        (r#"{"digests": {}, "ima": {"ignored_keyrings": ["*"]}}"#, "ignored_keyrings"),
        (r#"{"digests": {}, "verification-keys": "{\"pubkeys\": [\"AA==\"]}"}"#, "a signer must"),
        (r#"{"digests": {}, "novelty": 1}"#, "novelty"),
        (r#"{"digests": {"/a": ["00"]}}"#, "a digest of /a"),
        (r#"{"scrtm_and_bios": []}"#, "boot reference state"),
        (r#"{"payloadType": "", "payload": ""}"#, "signed policy"),
        (r#"{"meta": {},}"#, "trailing comma"),
        ("0123\n", "line 1"),
    ] {
        let error = NodePolicy::from_file(file.as_bytes()).unwrap_err();
        assert!(error.contains(words), "{file}: {error}");
    }
}

#[test]
fn a_policy_is_stored_as_the_first_release_stored_it() {
    let zeros = "0".repeat(64);
    let json = format!(
        r#"{{"pcrs":{{"7":["{zeros}"]}},"ima":{{"allow_violations":false,"excluded":[],"allowed":{{"/a":[]}}}}}}"#
    );
    assert_eq!(serde_json::to_string(&NodePolicy::parse(json.as_bytes()).unwrap()).unwrap(), json);
    let mixed = json.replacen('{', r#"{"bank":"sha384","#, 1);
    assert!(NodePolicy::parse(mixed.as_bytes()).unwrap().check().unwrap_err().contains("only one"));
}
