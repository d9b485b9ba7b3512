//! A GET with attributes from a real VOMS server.

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::load::{Pace, measure};
use crate::report::Report;
use crate::support::peers::Peer;
use crate::support::process::private_network;
use crate::support::voms::{Vo, directives};
use crate::support::{OPEN, Request, Server};
use crate::world::World;

const ROW: &str = "GET with VOMS attributes";

/// On a thread of its own, which takes its network and its mounts with it.
pub fn get_with_attributes(world: &World, report: &mut Report) {
    if Peer::VomsServer.is_usable() {
        std::thread::scope(|threads| threads.spawn(|| compare(world, report)).join().unwrap());
    }
}

fn compare(world: &World, report: &mut Report) {
    private_network();
    let [theirs, ours] = [world.site(), world.site()];
    let _vo = Vo::start(&theirs, "lab");
    // When the reference asks a VO, it trusts only this directory.
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    mount(Some(&theirs.path("")), "/etc/grid-security", none, MsFlags::MS_BIND, none).unwrap();

    let lines = directives(&theirs);
    let servers =
        [Server::reference(&theirs, &format!("{OPEN}{lines}")), world.procura_with(&ours, &lines)];
    for server in &servers {
        world.owner.put(server.address, Request::put("u"));
    }
    let get = |server, _| {
        world.portal.get(server, Request::get("u").with("VONAME", "lab:/lab/ops/Role=pilot"))
    };
    report.cpu(
        ROW,
        &measure(&servers, [200, 800].map(|count| world.scaled(count)), Pace::Saturating, get),
    );
    let samples = measure(&servers, [world.scaled(60); 2], Pace::Leisurely, get);
    let medians = samples.map(|sample| sample.latencies.percentile(50));
    report.compare(&format!("{ROW}, one at a time: median latency"), "ms", medians);
}
