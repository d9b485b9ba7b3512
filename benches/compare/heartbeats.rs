//! A fleet of hosts, each with its own connection, that each send a signed heartbeat every second.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use crate::load::{Latencies, in_parallel, timed};
use crate::report::Report;
use crate::support::https::HTTPS;
use crate::support::worker::{Link, Worker};
use crate::usage::Usage;
use crate::world::World;

/// Enough that a wait for the disk holds up few hosts.
const THREADS: usize = 100;
/// Memory is read after each, to show whether it levels off.
const ROUNDS: u32 = 4;
const SECONDS_IN_A_ROUND: u32 = 30;

pub fn fleet(world: &World, report: &mut Report) {
    let site = world.site();
    let server = world.procura_with(&site, HTTPS);
    let token = site.admin("token create --tag workers").succeeds();
    let (usage, port, count) = (Usage::of(&server), server.https().port, world.scaled(1000));
    let enrol = |number| {
        let source = Ipv4Addr::new(127, 0, 1, 1 + (number % 250) as u8);
        Worker { source, ..Worker::new(port, &token) }.enrolled()
    };
    let connect = |host: Worker| {
        let mut link = host.link();
        host.heartbeat_on(&mut link).is(200);
        (host, link)
    };
    let mut hosts: Vec<_> = in_parallel(0..count, enrol).into_iter().map(connect).collect();
    for round in 1..=ROUNDS {
        let (before, start) = (usage.cpu_once_idle(), Instant::now());
        let latencies = Latencies(std::thread::scope(|scope| {
            let shares = (0..).zip(hosts.chunks_mut(count.div_ceil(THREADS)));
            let spawn = |(number, share)| scope.spawn(move || beat(share, number, start));
            let threads: Vec<_> = shares.map(spawn).collect();
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        }));
        let (elapsed, cpu) = (start.elapsed(), usage.cpu_once_idle() - before);
        let seconds = round * SECONDS_IN_A_ROUND;
        report.heartbeats(count, seconds, &latencies, [elapsed, cpu], usage.resident());
    }
}

/// All threads' heartbeats together are spread evenly over each second.
fn beat(hosts: &mut [(Worker, Link)], thread: u32, start: Instant) -> Vec<Duration> {
    let gap = Duration::from_secs(1) / hosts.len() as u32;
    let (mut due, mut latencies) = (start + gap * thread / THREADS as u32, Vec::new());
    for _ in 0..SECONDS_IN_A_ROUND {
        for (host, link) in hosts.iter_mut() {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            latencies.push(timed(|| assert_eq!(host.heartbeat_on(link).status, 200)));
            due += gap;
        }
    }
    latencies
}
