//! Every directive in MyProxy's own manual means something here.

use std::process::Command;

use crate::support::peers::{config_manual, require};
use crate::support::process::run;
use crate::support::*;

#[test]
fn every_directive_in_the_manual_is_known_and_none_is_refused() {
    only_procura!("is what the manual describes");
    require!(ConfigManual);
    let manual = run(Command::new("gzip").arg("-dc").arg(config_manual()), "").succeeds();
    let entry = regex::Regex::new(r"(?m)^\.BI (\w+) ").unwrap();
    let names = entry.captures_iter(&manual).map(|found| found[1].to_owned());
    let names: std::collections::BTreeSet<_> = names.collect();
    assert!(names.len() >= 60, "{names:?}");

    let site = Site::new();
    for name in names {
        site.configure(&format!("{name} 1\n"));
        let log = Server::start(&site, "127.0.0.1").map_or_else(|log| log, |server| server.log());
        assert!(!log.contains("unknown directive"), "{log}");
        assert!(name == "certificate_openssl_engine_id" || !log.contains("not supported"), "{log}");
    }
}
