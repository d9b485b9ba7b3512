//! The console over a large store, on sled and on PostgreSQL.

use std::time::{Duration, Instant};

use crate::load::timed;
use crate::originals::{Originals, username};
use crate::report::{Report, grouped};
use crate::support::Server;
use crate::support::https::HTTPS;
use crate::support::postgres::Postgres;
use crate::support::process::poll;
use crate::usage::{PATIENCE, Usage};
use crate::world::World;

const LIST: &str = "/console/credentials";
const ROUNDS: usize = 10;

pub fn large_list(world: &World, report: &mut Report) {
    let database = Postgres::start().expect("run scripts/install-peers first");
    let (count, source) = (world.scaled(100_000), world.site());
    let originals = Originals::of(world, &source);
    originals.add_alike(count);
    let shared = format!("storage_url {}\n", database.url());
    for (backend, lines) in [("sled", ""), ("PostgreSQL", shared.as_str())] {
        let (site, config) =
            (world.site(), format!("{HTTPS}admin_clients \"*/CN=admin\"\n{lines}"));
        // So that the import goes to the server's database, and leaves nothing in its memory.
        let importer = world.procura_with(&site, &config);
        originals.import_into(&site);
        importer.stop();
        let row = format!("{} on {backend}", grouped(count));
        browse(&world.procura_with(&site, &config), &row, count, report);
    }
}

/// Each time is a whole run of `curl`, with its handshake.
fn browse(server: &Server, row: &str, count: usize, report: &mut Report) {
    let (usage, curl) = (Usage::of(server), server.https().holding(&server.site.user("admin")));
    let mut note = |what: &str, unit: &str, figure: f64| report.console(row, what, unit, figure);
    let time = |path: &str, expected: &str| {
        let elapsed = timed(|| {
            let text = curl.get(path).text;
            assert!(text.contains(expected), "{path} lacks {expected}:\n{text}");
        });
        elapsed.as_secs_f64() * 1e3
    };
    usage.await_idle();
    note("Resident before any visit", "MiB", usage.resident() / 1024.0);

    let (began, sought) = (Instant::now(), username(count / 2));
    let (search, hit) = (format!("{LIST}?q={sought}"), format!("<bdi>{sought}</bdi>"));
    note("The first request, for a username", "ms", time(&search, &hit));
    let mut slowest = 0.0_f64;
    for (what, path, unfinished) in [
        ("Until the list is whole", LIST, "Still reading"),
        ("Until every chain is verified", "/console", "Still verifying"),
    ] {
        let done = poll(PATIENCE, || {
            std::thread::sleep(Duration::from_millis(400));
            slowest = slowest.max(time(&search, &hit));
            (!curl.get(path).text.contains(unfinished)).then_some(())
        });
        done.expect("the console never finished");
        note(what, "s", began.elapsed().as_secs_f64());
    }
    note("Slowest search meanwhile", "ms", slowest);

    let all = format!("of {}", grouped(count));
    for (what, path, expected) in [
        ("First page", LIST.into(), &*all),
        ("Middle page, by expiry", format!("{LIST}?sort=expires&page={}", count / 100), &all),
        ("Search with one match", search.clone(), &hit),
        ("Search that matches all", format!("{LIST}?q=user+example"), &all),
        ("Overview", "/console".into(), &grouped(count)),
    ] {
        let slowest = (0..ROUNDS).map(|_| time(&path, expected)).fold(0.0, f64::max);
        note(&format!("{what}, slowest of {ROUNDS}"), "ms", slowest);
    }
    note("Resident at the peak", "MiB", usage.peak_resident() / 1024.0);
}
