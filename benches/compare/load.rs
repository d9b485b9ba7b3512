//! The load generator: numbered requests from a few threads, and what they cost the server.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::support::Server;
use crate::usage::Usage;

/// Enough to keep every core busy while some wait for a disk or a peer.
pub const CLIENTS: usize = 8;
/// Requests made before any is measured. They have the lowest numbers.
pub const WARM_UP: usize = 2 * CLIENTS;
/// The servers take turns, so that a change in the machine's speed falls on all of them.
const ROUNDS: usize = 4;

#[derive(Default)]
pub struct Latencies(pub Vec<Duration>);

impl Latencies {
    /// In milliseconds, by the nearest rank.
    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort();
        sorted[(sorted.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3
    }
}

#[derive(Default)]
pub struct Sample {
    pub latencies: Latencies,
    elapsed: Duration,
    cpu: Duration,
    /// KiB, after the last request.
    pub resident: f64,
}

impl Sample {
    pub fn requests(&self) -> usize {
        self.latencies.0.len()
    }

    pub fn per_second(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    /// The server's milliseconds for each request.
    pub fn cpu(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e3 / self.requests() as f64
    }
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each of [`CLIENTS`] sends its next request as soon as it has an answer.
    Saturating,
    /// One request at a time, each to a server that has come to rest.
    Leisurely,
}

pub fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// Runs `work` once for each number, on [`CLIENTS`] threads.
pub fn in_parallel<T: Send>(numbers: Range<usize>, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let next = AtomicUsize::new(numbers.start);
    let client = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        turns.take_while(|number| *number < numbers.end).map(&work).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

/// Sends each server its own count of requests, after a warm-up. No server gets a number twice.
pub fn measure<const N: usize>(
    servers: &[Server; N],
    counts: [usize; N],
    pace: Pace,
    request: impl Fn(SocketAddr, usize) + Sync,
) -> [Sample; N] {
    let mut samples = [(); N].map(|()| Sample::default());
    for address in servers.iter().map(|server| server.address) {
        in_parallel(0..WARM_UP, |number| request(address, number));
    }
    servers.iter().for_each(|server| Usage::of(server).await_idle());
    for round in 0..ROUNDS {
        for ((server, count), sample) in servers.iter().zip(counts).zip(&mut samples) {
            let (usage, address) = (Usage::of(server), server.address);
            let numbers = WARM_UP + count * round / ROUNDS..WARM_UP + count * (round + 1) / ROUNDS;
            let one = |number| timed(|| request(address, number));
            let (before, start) = (usage.cpu_once_idle(), Instant::now());
            sample.latencies.0.extend(match pace {
                Pace::Saturating => in_parallel(numbers, one),
                Pace::Leisurely => numbers.inspect(|_| usage.await_idle()).map(one).collect(),
            });
            sample.elapsed += start.elapsed();
            sample.cpu += usage.cpu_once_idle() - before;
            sample.resident = usage.resident();
        }
    }
    samples
}
