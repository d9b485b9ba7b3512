//! What each kind of request costs either server.

use crate::load::{Pace, WARM_UP, in_parallel, measure};
use crate::originals::{Guard, repack, sites_with, username};
use crate::report::Report;
use crate::support::Request;
use crate::world::World;

/// A store this small is in every cache.
pub const FEW: usize = 10;
/// For the reference and for Procura: some seconds of CPU each, since `/proc` counts in hundredths.
const CHEAP_REQUESTS: [usize; 2] = [400, 2000];

pub fn get_recent(world: &World, report: &mut Report) {
    let sites = sites_with(world, |originals| originals.add_distinct(FEW, Guard::FirstPassphrase));
    let servers = world.both(&sites);
    for server in &servers {
        (0..FEW).for_each(|number| repack(world, server.address, &username(number), None));
    }
    let counts = CHEAP_REQUESTS.map(|count| world.scaled(count));
    let samples = measure(&servers, counts, Pace::Saturating, |server, number| {
        world.portal.get(server, Request::get(&username(number % FEW)));
    });
    report.cpu("GET, used recently", &samples);
}

/// No credential is asked for twice, so neither its key nor its chain is in a cache.
pub fn get_trusted(world: &World, report: &mut Report) {
    let counts = CHEAP_REQUESTS.map(|count| world.scaled(count));
    let sites = sites_with(world, |originals| {
        originals.add_distinct(WARM_UP + counts[1], Guard::TrustedRetriever);
    });
    let samples = measure(&world.both(&sites), counts, Pace::Saturating, |server, number| {
        world.portal.get(server, Request::get(&username(number)).passphrase(""));
    });
    report.cpu("First GET by a trusted retriever", &samples);
}

pub fn get_first(world: &World, report: &mut Report) {
    let count = world.scaled(200);
    let stored = WARM_UP + count;
    let sites =
        sites_with(world, |originals| originals.add_distinct(stored, Guard::FirstPassphrase));
    // These servers end here, and whatever they have cached ends with them.
    for address in world.both(&sites).iter().map(|server| server.address) {
        in_parallel(0..stored, |number| repack(world, address, &username(number), None));
    }
    let samples = measure(&world.both(&sites), [count; 2], Pace::Saturating, |server, number| {
        world.portal.get(server, Request::get(&username(number)));
    });
    report.cpu("First GET with a passphrase", &samples);
}

pub fn info(world: &World, report: &mut Report) {
    let sites = sites_with(world, |originals| originals.add_distinct(FEW, Guard::Passphrase));
    let counts = CHEAP_REQUESTS.map(|count| world.scaled(count));
    let samples = measure(&world.both(&sites), counts, Pace::Saturating, |server, number| {
        world.owner.ask(server, Request::info(&username(number % FEW))).unwrap();
    });
    report.cpu("INFO", &samples);
}

/// The time to find an RSA key varies by more than half, so fewer would be too noisy.
pub fn put(world: &World, report: &mut Report) {
    let sites = [world.site(), world.site()];
    let counts = [160, 320].map(|count| world.scaled(count));
    let samples = measure(&world.both(&sites), counts, Pace::Saturating, |server, number| {
        world.owner.put(server, Request::put(&username(number)));
    });
    report.cpu("PUT", &samples);
}

pub fn put_latency(world: &World, report: &mut Report) {
    const ROW: &str = "PUT, one at a time";
    let sites = [world.site(), world.site()];
    let counts = [world.scaled(60); 2];
    let samples = measure(&world.both(&sites), counts, Pace::Leisurely, |server, number| {
        world.owner.put(server, Request::put(&username(number)));
    });
    report.samples(ROW, &samples);
    let medians = samples.map(|sample| sample.latencies.percentile(50));
    report.compare(&format!("{ROW}: median latency"), "ms", medians);
}
