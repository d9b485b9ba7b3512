//! Procura alone, under a flood of wrong passphrases and under long use.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::load::{Latencies, in_parallel, timed};
use crate::originals::{Guard, repack, sites_with, username};
use crate::report::Report;
use crate::support::process::poll;
use crate::support::{Proxy, Refused, Request};
use crate::usage::{PATIENCE, Usage};
use crate::world::World;

const GUESSERS: usize = 200;
/// Enough that the throttle stops none of the guesses, and each costs a key derivation.
const GUESSING_ADDRESSES: usize = 400;
const VICTIM: &str = "victim";
const WRONG: &str = "a wrong guess";

/// Each honest GET is the first for its credential, so it must queue for a key derivation too.
pub fn flood(world: &World, report: &mut Report) {
    let gets = world.scaled(25);
    let names: Vec<_> = (0..gets).map(username).collect();
    let others = names.iter().map(|name| (name.as_str(), None));
    let victims = names.iter().map(|name| (VICTIM, Some(name.as_str())));
    let stored: Vec<_> = others.chain(victims).chain([(VICTIM, None)]).collect();
    let [_, site] = sites_with(world, |originals| {
        for (username, name) in &stored {
            originals.add(username, *name, Guard::FirstPassphrase);
        }
    });
    let server = world.procura(&site);
    let (usage, address) = (Usage::of(&server), server.address);
    in_parallel(0..stored.len(), |at| repack(world, address, stored[at].0, stored[at].1));

    let (sent, refused) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let guess = || {
        let source = sent.fetch_add(1, Ordering::Relaxed) % GUESSING_ADDRESSES;
        let outcome = world.portal.at(source).ask(address, Request::get(VICTIM).passphrase(WRONG));
        outcome.refused_with("invalid credential passphrase");
        refused.fetch_add(1, Ordering::Relaxed);
    };
    let honestly = |request: fn(&str) -> Request| {
        let get = |name: &String| timed(|| world.portal.get(address, request(name)));
        (Latencies(names.iter().map(get).collect()), usage.resident())
    };
    let [other, same] = while_repeating(guess, || {
        // An address's first guess cannot be told from the owner's request.
        let in_full_flow = || (refused.load(Ordering::Relaxed) > GUESSING_ADDRESSES).then_some(());
        poll(PATIENCE, in_full_flow).unwrap();
        [honestly(Request::get), honestly(|name| Request::get(VICTIM).named(name))]
    });
    let row = format!("{GUESSERS} guesses at once from {GUESSING_ADDRESSES} addresses");
    report.under_pressure(&format!("{row}, at another username"), &other.0, other.1);
    report.under_pressure(&format!("{row}, at the same username"), &same.0, same.1);
}

/// Has [`GUESSERS`] threads repeat `background` until `work` ends, even by a panic.
fn while_repeating<T: Send>(background: impl Fn() + Sync, work: impl FnOnce() -> T + Send) -> T {
    let ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..GUESSERS {
            scope.spawn(|| {
                while !ended.load(Ordering::Relaxed) {
                    background();
                }
            });
        }
        let outcome = scope.spawn(work).join();
        ended.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })
}

/// More than the key cache holds, so that its entries come and go.
const SOAK_CREDENTIALS: usize = 2000;
const SOAK_READINGS: usize = 5;

pub fn soak(world: &World, report: &mut Report) {
    let (step, stored) = (world.scaled(100_000) / SOAK_READINGS, world.scaled(SOAK_CREDENTIALS));
    let [_, site] = sites_with(world, |originals| {
        originals.add_distinct(stored, Guard::TrustedRetriever);
        originals.add(VICTIM, None, Guard::FirstPassphrase);
    });
    let server = world.procura(&site);
    let (usage, address) = (Usage::of(&server), server.address);
    repack(world, address, VICTIM, None);
    let upload = world.user.proxy(Proxy::Full).pem("");
    for done in (0..=SOAK_READINGS).map(|reading| reading * step) {
        in_parallel(done.saturating_sub(step)..done, |number| {
            one_of_a_mix(world, address, number, &username(number / 3 % stored), &upload);
        });
        usage.await_idle();
        report.soaked(done, usage.resident(), usage.descriptors());
    }
}

/// Every way that a connection commonly ends, in something like a busy site's proportions.
fn one_of_a_mix(world: &World, server: SocketAddr, number: usize, known: &str, upload: &str) {
    // Spreading the sources also keeps any one from running out of ports.
    let [owner, portal] = [&world.owner, &world.portal].map(|caller| caller.at(number % 251));
    match number % 500 {
        0 => owner.put(server, Request::put(&format!("put{}", number / 500 % 10))),
        1 => portal.ask(server, Request::get(VICTIM).passphrase(WRONG)).refused(),
        2..12 => drop(portal.connect(server).unwrap()),
        // Hangs up between the two steps.
        12..22 => drop(portal.ask(server, Request::get(known).passphrase("")).unwrap()),
        22..32 => portal.ask(server, Request::get("nobody")).refused(),
        32..42 => {
            let passing = format!("passing{number}");
            owner.store(server, Request::store(&passing), upload);
            owner.ask(server, Request::destroy(&passing)).unwrap();
        }
        _ if number.is_multiple_of(3) => drop(owner.ask(server, Request::info(known)).unwrap()),
        _ if number % 3 == 1 => portal.get(server, Request::get(known).passphrase("")),
        _ => portal.get(server, Request::get(VICTIM)),
    }
}
