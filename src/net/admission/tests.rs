use std::future::pending;

use super::*;

const MIB: usize = 1 << 20;

fn admit(
    admission: &Arc<Admission>,
    address: &str,
    connections: usize,
) -> Option<ConnectionPermit> {
    let limits = Limits { connections, connections_per_source: 4, ..Limits::default() };
    admission.admit(address.parse().unwrap(), &limits)
}

fn at_work(admission: &Arc<Admission>, address: &str, connections: usize) -> ConnectionPermit {
    let permit = admit(admission, address, connections).unwrap();
    permit.begin_request().unwrap();
    permit
}

fn is_dismissed(permit: &ConnectionPermit) -> bool {
    permit.dismissed().now_or_never().is_some()
}

/// Leaves the permit waiting for a client that sends nothing.
fn stall(permit: &ConnectionPermit) {
    assert!(permit.wait_for_client(pending::<()>()).now_or_never().is_none());
}

#[test]
fn a_source_is_limited_until_it_closes_a_connection() {
    let admission = Admission::new();
    let over_limit = |address| admit(&admission, address, 9).unwrap().over_limit;
    let mut held: Vec<_> =
        (1..=4).map(|host| admit(&admission, &format!("2001:db8::{host}"), 9)).collect();
    assert_eq!(over_limit("2001:db8::5"), Some(Busy("max_connections_per_source")));
    assert_eq!(over_limit("2001:db8:1::1"), None);
    held.pop();
    assert_eq!(over_limit("2001:db8::5"), None);
}

#[test]
fn a_full_server_dismisses_the_longest_idle_and_never_one_that_it_works_for() {
    let admission = Admission::new();
    let working = at_work(&admission, "127.0.0.1", 3);
    let [older, newer, newcomer] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|from| admit(&admission, from, 3).unwrap());
    assert_eq!([&working, &older, &newer].map(is_dismissed), [false, true, false]);
    assert_eq!(older.begin_request(), Err(SAT_IDLE));

    newer.begin_request().and(newcomer.begin_request()).unwrap();
    let refused: Vec<_> =
        std::iter::from_fn(|| admit(&admission, "127.0.0.5", 3)).take(999).collect();
    assert_eq!((refused.len(), refused[0].over_limit), (32, Some(Busy("max_connections"))));
    assert!(admit(&admission, "127.0.0.6", 3).is_some());
}

#[test]
fn a_flood_displaces_its_own_connections() {
    let admission = Admission::new();
    let other = admit(&admission, "127.0.0.2", 3).unwrap();
    let flood = [(); 4].map(|()| admit(&admission, "127.0.0.1", 3).unwrap());
    assert_eq!(flood.each_ref().map(is_dismissed), [true, true, false, false]);
    assert!(!is_dismissed(&other));
}

#[tokio::test(start_paused = true)]
async fn a_request_gives_way_at_once_to_a_lighter_source_and_to_its_equal_once_it_stalls() {
    let admission = Admission::new();
    let stalled = [(); 2].map(|()| at_work(&admission, "127.0.0.1", 2));
    stalled.iter().for_each(stall);
    assert!(admit(&admission, "127.0.0.1", 2).unwrap().over_limit.is_some());
    let _lighter = at_work(&admission, "127.0.0.2", 2);
    assert_eq!(stalled.each_ref().map(is_dismissed), [true, false]);

    assert!(admit(&admission, "127.0.0.3", 2).unwrap().over_limit.is_some());
    tokio::time::advance(PATIENCE).await;
    let _equal = at_work(&admission, "127.0.0.3", 2);
    assert!(is_dismissed(&stalled[1]));
}

#[test]
fn a_source_that_has_the_server_at_work_on_every_place_leaves_the_reserve() {
    let admission = Admission::new();
    let _working = [(); 4].map(|()| at_work(&admission, "127.0.0.1", 4));
    let _reserve = at_work(&admission, "127.0.0.2", 4);
    assert!(admit(&admission, "127.0.0.2", 4).unwrap().over_limit.is_some());
}

#[test]
fn memory_is_taken_from_the_heaviest_source_that_keeps_the_server_waiting() {
    let admission = Admission::new();
    let [first, second, other] =
        ["127.0.0.1", "127.0.0.1", "127.0.0.2"].map(|from| at_work(&admission, from, 9));
    first.hold(64 * MIB).unwrap();
    assert_eq!(second.hold(MIB), Err(Busy("max_request_memory")));
    second.hold(USUAL_MEMORY).unwrap();
    other.hold(MIB).unwrap();
    assert!(other.hold(30 * MIB).is_err());

    stall(&first);
    other.hold(30 * MIB).unwrap();
    assert!(is_dismissed(&first) && first.hold(1).is_err());
}
