//! Connections that have made their handshake and then say nothing.

use crate::load::{Latencies, WARM_UP, in_parallel, timed};
use crate::originals::{Guard, repack, sites_with, username};
use crate::report::{Report, grouped};
use crate::support::wire::Connection;
use crate::support::{Request, Server};
use crate::usage::Usage;
use crate::world::World;

const ADDRESSES: usize = 250;

pub fn memory_of_each(world: &World, report: &mut Report) {
    let sites = [world.site(), world.site()];
    let [theirs, ours] = world.both(&sites);
    let each = [(theirs, 400), (ours, 4000)].map(|(server, count)| {
        let (usage, count) = (Usage::of(&server), world.scaled(count));
        // The first ones pay for whatever is set up once.
        let _first = hold(world, &server, WARM_UP);
        let before = usage.anonymous_memory();
        let _held = hold(world, &server, count);
        (usage.anonymous_memory() - before) / count as f64
    });
    report.compare("Memory for each open connection", "KiB", each);
}

/// Each honest GET is the first for its credential, and so pays for a key derivation.
pub fn idle_crowd(world: &World, report: &mut Report) {
    let (crowd, gets) = (world.scaled(10_000), world.scaled(100));
    let [_, site] =
        sites_with(world, |originals| originals.add_distinct(gets, Guard::FirstPassphrase));
    let server = world.procura(&site);
    let (usage, address) = (Usage::of(&server), server.address);
    in_parallel(0..gets, |number| repack(world, address, &username(number), None));

    let _held = hold(world, &server, crowd);
    let get = |number| timed(|| world.portal.get(address, Request::get(&username(number))));
    let latencies = Latencies((0..gets).map(get).collect());
    assert!(usage.descriptors() > crowd, "idle connections timed out: the machine is too slow");
    let row = format!("{} idle connections from {ADDRESSES} addresses", grouped(crowd));
    report.under_pressure(&row, &latencies, usage.resident());
}

fn hold(world: &World, server: &Server, count: usize) -> Vec<Connection> {
    let address = server.address;
    in_parallel(0..count, |number| world.portal.at(number % ADDRESSES).connect(address).unwrap())
}
