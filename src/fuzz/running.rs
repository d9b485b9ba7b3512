//! Running a target under libFuzzer, and writing its seeds.

use std::fs;
use std::path::Path;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// CPU time, so that a busy machine raises no false alarm.
const MAX_MILLISECONDS: i64 = 1000;

/// Writes the target's seeds where cargo-fuzz keeps its corpus.
pub fn sow(target: &str) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (choice, parser) in (0..).zip(super::parsers(target)) {
        for (number, seed) in (1..).zip((parser.seeds)()) {
            let path = corpus.join(format!("{}-{number}", parser.name));
            fs::write(path, [&[choice], &*seed].concat()).unwrap();
        }
    }
}

pub fn run(target: &str, input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let Some(parser) = super::parsers(target).nth(choice.into()) else { return };
    for form in super::forms(input) {
        let start = milliseconds();
        (parser.check)(&form);
        let (spent, len) = (milliseconds() - start, form.len());
        assert!(spent <= MAX_MILLISECONDS, "{} took {spent} ms on {len} bytes", parser.name);
    }
}

fn milliseconds() -> i64 {
    let usage = getrusage(UsageWho::RUSAGE_THREAD).unwrap();
    (usage.user_time() + usage.system_time()).num_milliseconds()
}
