use std::fs;
use std::ops::ControlFlow;

use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::protocol::CredentialId;

/// About four lines to a file.
fn writer(directory: &TempDir, files_kept: usize) -> Writer {
    Writer::new(directory.path().into(), 1000, Arc::new(files_kept.into()))
}

fn write(writer: &mut Writer, count: usize) {
    for _ in 0..count {
        writer.append([Entry::granted("caller", "GET")].iter(), false).unwrap();
    }
}

fn faults(directory: &TempDir) -> String {
    verify(directory.path(), None).unwrap().faults.join("\n")
}

fn found(directory: &TempDir, query: &Query, order: SearchOrder) -> Vec<Line> {
    let mut lines = Vec::new();
    let keep = |line| {
        lines.push(line);
        ControlFlow::Continue(())
    };
    assert_eq!(search(directory.path(), query, order, keep).unwrap(), 0);
    lines
}

#[test]
fn two_writers_make_one_chain_across_files() {
    let directory = TempDir::new().unwrap();
    let mut writers = [writer(&directory, 99), writer(&directory, 99)];
    for turn in 0..12 {
        write(&mut writers[turn % 2], 1 + turn % 5);
    }
    assert_eq!(faults(&directory), "");
    assert!(segment::numbers(directory.path()).unwrap().len() > 5);
    let newest_first = found(&directory, &Query::default(), SearchOrder::NewestFirst(99));
    assert!(newest_first.iter().map(|line| line.seq).eq((1..=33).rev()));
}

#[test]
fn only_the_oldest_files_may_go() {
    let directory = TempDir::new().unwrap();
    write(&mut writer(&directory, 3), 30);
    let (numbers, verdict) =
        (segment::numbers(directory.path()).unwrap(), verify(directory.path(), None).unwrap());
    assert!(numbers.len() == 3 && verdict.faults.is_empty() && verdict.first_seq > Some(1));
    fs::remove_file(segment::path(directory.path(), numbers[1])).unwrap();
    assert!(
        faults(&directory)
            .ends_with(".jsonl:1: lines before this one are missing, added or out of order")
    );
}

#[test]
fn the_chain_goes_on_after_a_crash_or_a_move() {
    let (directory, aside) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let first = segment::path(directory.path(), 1);
    write(&mut writer(&directory, 99), 1);
    fs::write(&first, [fs::read(&first).unwrap(), b"{\"seq\":2,\"ti".into()].concat()).unwrap();
    let mut running = writer(&directory, 99);
    write(&mut running, 1);
    fs::rename(&first, aside.path().join("moved")).unwrap();
    write(&mut running, 1);
    fs::rename(aside.path().join("moved"), &first).unwrap();
    // Killed between creating a file and writing to it.
    fs::write(segment::path(directory.path(), 3), "").unwrap();
    write(&mut writer(&directory, 99), 1);
    assert_eq!(
        (faults(&directory), verify(directory.path(), None).unwrap().lines),
        (String::new(), 4)
    );
}

#[test]
fn a_damaged_end_is_reported_and_stops_nothing() {
    let directory = TempDir::new().unwrap();
    fs::write(segment::path(directory.path(), 1), "rubbish\n").unwrap();
    write(&mut writer(&directory, 99), 2);
    assert!(faults(&directory).ends_with("00000001.jsonl:1: this is not an audit line"));
}

#[test]
fn a_line_cut_off_behind_a_running_writer_leaves_a_gap() {
    let directory = TempDir::new().unwrap();
    let (mut running, path) = (writer(&directory, 99), segment::path(directory.path(), 1));
    write(&mut running, 1);
    let before = fs::read(&path).unwrap();
    write(&mut running, 1);
    fs::write(&path, before).unwrap();
    write(&mut running, 1);
    assert!(faults(&directory).contains("00000002.jsonl:1: lines before this one are missing"));
}

#[test]
fn each_source_has_a_ration_for_what_anybody_can_cause_and_the_rest_is_counted() {
    let start = Instant::now();
    let mut ration = Ration::new(start);
    let line = |host: u8, principal, command| Entry {
        source: Some([127, 0, 0, host].into()),
        ..Entry::granted(principal, command)
    };
    let mut admitted = |entry: Entry| (0..3000).filter(|_| ration.admits(&entry)).count();
    assert_eq!(admitted(line(1, "<anonymous>", "GET").refused("no")), 400);
    assert_eq!(admitted(line(2, "<anonymous>", "GET_TRUSTROOTS")), 320);
    assert_eq!(admitted(line(1, "<anonymous>", "GET")), 3000);
    assert_eq!(admitted(line(1, "/CN=a", "GET").refused("no")), 3000);
    let others: usize =
        (3..=99).map(|host| admitted(line(host, "<anonymous>", "GET").failed(""))).sum();
    assert!(400 + 320 + others <= 2000);

    assert!(ration.time_left(start + Duration::from_secs(60)).is_zero());
    let summary = ration.renew(start);
    let count = |line: &Entry| line.detail.as_ref()?.split(' ').next()?.parse::<usize>().ok();
    assert_eq!(summary.iter().filter_map(count).sum::<usize>(), 99 * 3000 - 720 - others);
    let first = summary.iter().find(|line| line.source == Some([127, 0, 0, 1].into()));
    assert_eq!((summary.len(), count(first.unwrap())), (17, Some(2600)));
    assert!(ration.renew(start).is_empty());
    let wordy = line(1, "PORTAL:claimed", "TICKET").unauthenticated("\x01".repeat(300));
    assert!((1..150).contains(&(0..3000).filter(|_| ration.admits(&wordy)).count()));
}

#[test]
fn every_changed_byte_is_noticed() {
    let directory = TempDir::new().unwrap();
    write(&mut writer(&directory, 99), 2);
    let path = segment::path(directory.path(), 1);
    let (original, head) =
        (fs::read(&path).unwrap(), verify(directory.path(), None).unwrap().head.unwrap());
    assert!(verify(directory.path(), Some(&head.hash)).unwrap().faults.is_empty());
    for place in 0..original.len() {
        let mut changed = original.clone();
        changed[place] ^= 1;
        fs::write(&path, changed).unwrap();
        // Without its newline, the last line looks like one that is being written.
        let anchor = (place + 1 == original.len()).then_some(head.hash.as_str());
        assert!(!verify(directory.path(), anchor).unwrap().faults.is_empty(), "byte {place}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn any_text_makes_one_harmless_line_that_can_be_found(
        username in prop_oneof![any::<Vec<u8>>(), any::<String>().prop_map(String::into_bytes)],
        principal in "[\n\r\u{1b}\u{9b}\u{202e}\"\\\\{}a]{0,20}",
    ) {
        let directory = TempDir::new().unwrap();
        let id = CredentialId::new(username, None);
        let entry = Entry::granted(&principal, "GET").about(&id).with_detail(&principal);
        writer(&directory, 1).append([entry].iter(), false).unwrap();
        let text = fs::read_to_string(segment::path(directory.path(), 1)).unwrap();
        prop_assert_eq!(text.chars().filter(|&c| crate::base::text::rearranges_text(c)).count(), 1);
        let query = Query { username: Some(id.username), ..Query::default() };
        prop_assert_eq!(&found(&directory, &query, SearchOrder::OldestFirst)[0].entry.principal, &principal);
        prop_assert_eq!(faults(&directory), "");
    }
}

#[test]
fn a_time_that_could_not_be_written_is_not_read() {
    for text in ["-2026-07-02", "0000-01-01T00:00:00+01:00", "9999-12-31T23:59:59-01:00"] {
        assert!(text.parse::<Moment>().is_err(), "{text}");
    }
    assert_eq!("0000-01-01".parse::<Moment>().unwrap().to_string(), "0000-01-01T00:00:00.000Z");
}
