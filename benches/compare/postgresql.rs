//! What the same requests cost on PostgreSQL, with Procura on sled as the baseline.

use crate::load::{Pace, WARM_UP, measure};
use crate::originals::{Guard, repack, sites_with, username};
use crate::report::{Report, Target};
use crate::requests::FEW;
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
    let size: f64 = database
        .sql("SELECT pg_total_relation_size('procura_rows_' || key_id) FROM procura_store")
        .parse()
        .unwrap();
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
    report.compare("GET on PostgreSQL, beside sled", "ms", costs, [Target::TimesMore(1.5); 2]);
    report.database("The database's CPU for a GET", "ms", database_cpu / (count + WARM_UP) as f64);
    report.database("Its disk for an imported credential", "KiB", size / 1024.0 / stored as f64);
}
