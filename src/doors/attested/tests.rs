//! The limits on strangers, and what a policy file may say.

use std::net::IpAddr;

use super::registrar::activation::Arrivals;
use super::registrar::applicants::{Room, SEATS, SEATS_FOR_A_SOURCE, Seat};
use super::*;
use crate::base::clock::Timestamp;
use crate::tpm::Digest;

fn seat(number: usize, source: usize, is_undecided: bool) -> Seat {
    Seat {
        key: Digest::of(&number.to_be_bytes()),
        id: format!("n{number}").parse().unwrap(),
        source: IpAddr::from((source as u32).to_be_bytes()),
        expires: Timestamp::NEVER,
        ask_at: is_undecided.then(Millis::now),
        attempts: 0,
    }
}

#[test]
fn no_flood_takes_the_seat_of_an_applicant_that_awaits_the_webhook() {
    let mut room = Room::default();
    room.take(seat(0, 0, true)).unwrap();
    for number in 1..4 * SEATS {
        room.take(seat(number, number, false)).unwrap();
    }
    assert_eq!(room.0.len(), SEATS);
    let taken =
        (4 * SEATS..8 * SEATS).filter(|&number| room.take(seat(number, number, true)).is_ok());
    assert_eq!(taken.count(), SEATS - 1);
    assert_eq!(room.0[0].id.as_str(), "n0");
}

#[test]
fn one_source_can_push_out_only_its_own_applicants() {
    let mut room = Room::default();
    room.take(seat(0, 0, false)).unwrap();
    (1..4 * SEATS).for_each(|number| room.take(seat(number, 1, false)).unwrap());
    assert_eq!((room.0.len(), room.0[0].id.as_str()), (1 + SEATS_FOR_A_SOURCE, "n0"));
}

#[test]
fn a_source_that_registers_too_often_waits_for_the_next_minute() {
    let (arrivals, [one, other]) =
        (Arrivals::default(), [1, 2].map(|last| IpAddr::from([10, 0, 0, last])));
    assert_eq!((0..500).filter(|_| arrivals.count(one, Timestamp(10)).is_ok()).count(), 120);
    assert!(matches!(arrivals.count(one, Timestamp(10)), Err(Fault::TooSoon { seconds: 50, .. })));
    arrivals.count(other, Timestamp(10)).unwrap();
    arrivals.count(one, Timestamp(60)).unwrap();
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
        let error = Policy::parse(json.as_bytes()).and_then(|policy| policy.check()).unwrap_err();
        assert!(error.contains(words), "{json}: {error}");
    }
}
