//! What the same requests cost on PostgreSQL, with Procura on sled as the baseline.

use crate::load::{Pace, WARM_UP, measure};
use crate::originals::{Guard, Originals, repack, sites_with, username};
use crate::report::{Report, grouped};
use crate::requests::FEW;
use crate::stored::STRIDE;
use crate::support::Request;
use crate::support::postgres::Postgres;
use crate::usage::Usage;
use crate::world::World;

pub fn beside_sled(world: &World, report: &mut Report) {
    let database = Postgres::start().expect("run scripts/install-peers first");
    let (stored, count) = (world.scaled(2000), world.scaled(4000));
    let sites =
        sites_with(world, |originals| originals.add_distinct(stored, Guard::FirstPassphrase));
    let url = format!("storage_url {}\n", database.url());
    sites[1].admin("backup copy").succeeds();
    sites[1].configure(&url);
    sites[1].admin("-c server.config restore copy").succeeds();
    let servers = [world.procura(&sites[0]), world.procura_with(&sites[1], &url)];
    for server in &servers {
        (0..FEW).for_each(|number| repack(world, server.address, &username(number), None));
    }

    let usage = Usage::of_process(database.pid());
    let before = usage.cpu_with_running_children();
    let samples = measure(&servers, [count; 2], Pace::Saturating, |server, number| {
        world.portal.get(server, Request::get(&username(number % FEW)));
    });
    let database_cpu = (usage.cpu_with_running_children() - before).as_secs_f64() * 1e3;

    let costs = samples.each_ref().map(|sample| sample.cpu());
    report.compare("GET on PostgreSQL, beside sled", "ms", costs);
    report.database("The database's CPU for a GET", "ms", database_cpu / (count + WARM_UP) as f64);
}

/// GETs from all over a large store, beside the same from a store of ten in another database.
pub fn large_store(world: &World, report: &mut Report) {
    let counts = [FEW, world.scaled(if world.million { 1_000_000 } else { 100_000 })];
    let databases = counts.map(|_| Postgres::start().expect("run scripts/install-peers first"));
    let sites = counts.map(|_| world.site());
    let servers = [0, 1].map(|at| {
        let (files, url) = (world.site(), format!("storage_url {}\n", databases[at].url()));
        let originals = Originals::of(world, &files);
        originals.add_alike(counts[at]);
        world.admin_with(&sites[at], &url, "import", &originals.directory);
        databases[at].sql("VACUUM ANALYZE");
        databases[at].sql("CHECKPOINT");
        // Otherwise only the small store's keys would be found open.
        world.procura_with(&sites[at], &format!("{url}key_cache_lifetime 0\n"))
    });

    let usages = databases.each_ref().map(|database| Usage::of_process(database.pid()));
    let (before, gets) = (usages.map(Usage::cpu_with_running_children), world.scaled(4000));
    let samples = measure(&servers, [gets; 2], Pace::Saturating, |server, number| {
        let stored = counts[usize::from(server == servers[1].address)];
        world.portal.get(server, Request::get(&username(number * STRIDE % stored)));
    });
    for (at, sample) in samples.iter().enumerate() {
        let cpu = (usages[at].cpu_with_running_children() - before[at]).as_secs_f64() * 1e3;
        let size = "SELECT pg_total_relation_size('procura_rows_' || key_id) FROM procura_store";
        for (what, unit, figure) in [
            ("Procura's CPU for a GET", "ms", sample.cpu()),
            ("the database's CPU for a GET", "ms", cpu / (gets + WARM_UP) as f64),
            ("GETs", "a second", sample.per_second()),
            ("Procura's resident memory", "MiB", sample.resident / 1024.0),
            (
                "the table's disk",
                "MiB",
                databases[at].sql(size).parse::<f64>().unwrap() / 1048576.0,
            ),
        ] {
            report.database(&format!("With {} stored: {what}", grouped(counts[at])), unit, figure);
        }
    }
}
