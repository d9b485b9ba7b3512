//! What the targets in `fuzz/` run. `docs/explanation/fuzzing.md` has the method.
//!
//! An input's first byte chooses one of its target's parsers, and the rest is parsed.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use sha2::{Digest, Sha256};

use crate::base::fuzz_harness::Parser;
use crate::doors::{attested, enrolled, portal, token};
use crate::{audit, client, config, pki, policy, protocol, repository, store, tpm};

/// Each has a file of its name in `fuzz/fuzz_targets`.
const TARGETS: &[(&str, &[&[Parser]])] = &[
    ("protocol", &[protocol::fuzz::PARSERS, portal::fuzz::PARSERS]),
    ("config", &[config::fuzz::PARSERS, policy::fuzz::PARSERS, client::fuzz::PARSERS]),
    ("certificates", &[pki::fuzz::CERTIFICATES]),
    ("pki_files", &[pki::fuzz::FILES, repository::fuzz::PARSERS]),
    ("store", &[store::fuzz::PARSERS, store::fuzz::MYPROXY]),
    ("hosts", &[enrolled::fuzz::PARSERS]),
    ("tpm", &[tpm::fuzz::PARSERS, attested::fuzz::PARSERS]),
    ("archives", &[store::fuzz::BACKUPS, audit::fuzz::PARSERS]),
    ("voms", &[pki::fuzz::VOMS, protocol::voms::fuzz::PARSERS]),
    ("tokens", &[token::fuzz::PARSERS]),
];

/// The most that one DER value of the protocol can hold.
const STRETCHED_BYTES: usize = 64 << 10;

fn parsers(target: &str) -> impl Iterator<Item = &'static Parser> + use<> {
    let (_, lists) = TARGETS.iter().find(|(name, _)| *name == target).unwrap();
    lists.iter().copied().flatten()
}

/// `input` with one short run repeated many times. A fuzzer favours small
/// inputs, on which quadratic time does not show.
fn stretched(input: &[u8], [high, low, len]: [u8; 3]) -> Option<Vec<u8>> {
    let start = usize::from(u16::from_be_bytes([high, low])).checked_rem(input.len())?;
    let (before, after) = input.split_at(start);
    let run = after.get(..1 << (len % 4)).unwrap_or(after);
    let times = STRETCHED_BYTES.saturating_sub(input.len()) / run.len();
    Some([before, &run.repeat(times), after].concat())
}

/// `input`, and for one in 256 its stretched form. Its hash decides, so a finding repeats.
fn forms(input: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let long = match *Sha256::digest(input) {
        [0, high, low, len, ..] => stretched(input, [high, low, len]),
        _ => None,
    };
    [input.to_vec()].into_iter().chain(long)
}

#[cfg(fuzzing)]
pub use running::{run, sow};

#[cfg(fuzzing)]
mod running;

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::base::files;
    use crate::seeded;

    #[test]
    fn every_parser_accepts_its_seeds_and_survives_damage_to_them() {
        for parser in TARGETS.iter().flat_map(|(target, _)| parsers(target)) {
            let seeds = (parser.seeds)();
            assert!(!seeds.is_empty(), "{} has no seed", parser.name);
            for (number, seed) in (1..).zip(&seeds) {
                assert!((parser.check)(seed).is_some(), "{} refuses seed {number}", parser.name);
            }
            proptest!(seeded(32), |(seed: Index, at: Index, cut in 0..3_usize, byte: u8)| {
                let mut input = seed.get(&seeds).clone();
                let at = at.index(input.len());
                input.splice(at..input.len().min(at + cut), [byte]);
                forms(&input).for_each(|form| _ = (parser.check)(&form));
            });
        }
    }

    #[test]
    fn every_target_can_be_run_by_cargo_fuzz() {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz");
        let read = |path: &str| std::fs::read_to_string(directory.join(path)).unwrap();
        for (target, _) in TARGETS {
            let path = format!("fuzz_targets/{target}.rs");
            assert!(read("Cargo.toml").contains(&path), "{path}");
            assert!(read(&path).contains(&format!("TARGET: &str = {target:?}")), "{path}");
        }
        assert_eq!(files::list(&directory.join("fuzz_targets")).unwrap().len(), TARGETS.len());
    }

    #[test]
    fn stretching_repeats_one_run_in_place() {
        let long = stretched(b"<ab>", [0, 1, 1]).unwrap();
        assert!(long.starts_with(b"<abab") && long.ends_with(b"abab>"));
        assert_eq!((long.len(), stretched(b"", [0; 3])), (STRETCHED_BYTES, None));
    }
}
