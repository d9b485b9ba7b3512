//! A large store: moving it in and out, and what its size costs in time and memory.

use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::load::{Pace, measure, timed};
use crate::originals::{Guard, Originals, sites_with, username};
use crate::report::{Report, grouped};
use crate::requests::FEW;
use crate::support::{Request, Site};
use crate::world::World;

/// A prime, so that stepping by it visits usernames all over the store, and none twice.
pub const STRIDE: usize = 7919;

pub fn large_store(world: &World, report: &mut Report) {
    let count = world.scaled(if world.million { 1_000_000 } else { 100_000 });
    let (theirs, ours) = (world.site(), world.site());
    let originals = Originals::of(world, &theirs);
    originals.add_alike(count);
    let mut transfer = |what, task: &dyn Fn()| {
        let before = children_cpu();
        let elapsed = timed(task);
        report.transfer(what, count, elapsed, children_cpu() - before);
    };
    transfer("`procura admin import`", &|| originals.import_into(&ours));
    transfer("The same again, which only lists and stamps", &|| originals.import_into(&ours));
    transfer("`procura admin export`", &|| world.admin(&ours, "export", &ours.path("export")));
    nix::unistd::sync();
    ask_about(world, [&theirs, &ours], count, report);
}

fn ask_about(world: &World, [theirs, ours]: [&Site; 2], count: usize, report: &mut Report) {
    let [_, small] = sites_with(world, |originals| originals.add_distinct(FEW, Guard::Passphrase));
    let servers = [world.reference(theirs), world.procura(ours), world.procura(&small)];
    let small = servers[2].address;
    let counts = [80, 4000, 4000].map(|count| world.scaled(count));
    let [theirs, ours, few] = measure(&servers, counts, Pace::Saturating, |server, number| {
        let stored = if server == small { FEW } else { count };
        world.owner.ask(server, Request::info(&username(number * STRIDE % stored))).unwrap();
    });

    let (row, samples) = (format!("INFO with {} stored", grouped(count)), [theirs, ours]);
    report.samples(&row, &samples);
    let against_few = format!("{row}, against Procura with {FEW}");
    report.compare(&against_few, "ms", [few.cpu(), samples[1].cpu()]);
    let memory = format!("Resident memory with {} stored", grouped(count));
    report.compare(&memory, "MiB", samples.map(|sample| sample.resident / 1024.0));
}

fn children_cpu() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    let time = usage.user_time() + usage.system_time();
    Duration::from_micros(time.num_microseconds().try_into().unwrap())
}
