//! How long the real clients wait, beside the server and an ocean away from it.

use std::time::Duration;

use crate::load::Latencies;
use crate::report::Report;
use crate::support::clients::{Errand, RealClient, prepared};
use crate::support::{OPEN, Request, Server, relay};
use crate::world::World;

const ROUND_TRIPS: [Duration; 2] = [Duration::ZERO, Duration::from_millis(100)];

pub fn of_real_clients(world: &World, report: &mut Report) {
    let sites = [world.site(), world.site()];
    let [theirs, ours] = sites.each_ref().map(|site| site.cert_dir_directive());
    let reference = Server::reference(&sites[0], &format!("{OPEN}{theirs}"));
    let procura = world.procura_with(&sites[1], &format!("{ours}min_proxy_key_bits 1024\n"));
    for client in RealClient::ALL {
        let is_served = !matches!(client, RealClient::Arc | RealClient::PlainJava);
        for &errand in client.errands() {
            let count = world.scaled(if errand == Errand::Get { 21 } else { 5 });
            let waits = ROUND_TRIPS.map(|delay| {
                let median = |server| median_wait(world, server, (client, errand), delay, count);
                (is_served.then(|| median(&reference)), median(&procura))
            });
            report.wait(&format!("{client:?}"), &format!("{errand:?}"), waits);
        }
    }
}

fn median_wait(
    world: &World,
    server: &Server,
    (client, errand): (RealClient, Errand),
    delay: Duration,
    count: usize,
) -> f64 {
    let mut account = prepared(server, &world.user);
    let once = |turn| {
        if turn == 0 || errand != Errand::Get {
            world.owner.put(server.address, Request::put("account"));
            world.portal.get(server.address, Request::get("account"));
        }
        crate::usage::Usage::of(server).await_idle();
        let run = |port| {
            account.port = port;
            client.run(&account, errand);
        };
        relay::through(server.address, delay, run).time
    };
    Latencies((0..count).map(once).collect()).percentile(50)
}
