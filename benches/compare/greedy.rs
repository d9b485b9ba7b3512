//! Procura alone, while one address tries every known way to take all of something.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use crate::load::{Latencies, in_parallel, timed};
use crate::originals::username;
use crate::report::Report;
use crate::support::https::HTTPS;
use crate::support::wire::Connection;
use crate::support::{Client, PASSPHRASE, Proxy, Request, Server, costly, pam};
use crate::usage::Usage;
use crate::world::World;

/// For every flood to reach its full strength.
const RUN_UP: Duration = Duration::from_secs(15);
const BETWEEN_GETS: Duration = Duration::from_millis(300);
const SMALL_REQUEST: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const WORDY_CREDENTIALS: usize = 100;

/// Starts one connection, and returns it if it is to be left open.
type Flood<'a> = &'a (dyn Fn(usize) -> Option<Box<dyn Send>> + Sync);

pub fn every_flood_at_once(world: &World, report: &mut Report) {
    let site = world.site();
    let map = site.script("map", r#"[ "$2" != slow ] || sleep 20"#);
    let lines = format!("{HTTPS}accepted_credentials_mapapp {map}\n");
    let server = world.procura_with(&site, &(lines + &pam::directives(&site, "sufficient")));
    let names: Vec<_> = (0..world.scaled(50)).map(username).collect();
    stock(world, &server, &names);

    let (owner, anonymous) = (server.client(&world.user), server.anonymous());
    let https = anonymous.on_port(server.https().port);
    let long_named = server.client(&costly::long_named_proxy(&world.user));
    let stranger = server.client(&costly::chain());
    let heavy = server.client(&costly::chain_of(15, &costly::long_exponent_key()));
    let pipelined = SMALL_REQUEST.repeat((24 << 20) / SMALL_REQUEST.len());
    let write = |text: &str| {
        let mut stream = https.stream().ok()?;
        stream.get_ref().set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        let _ = stream.write_all(text.as_bytes());
        Some(Box::new(stream) as Box<dyn Send>)
    };
    let behind_a_body = |_| {
        let mut stream = https.stream().ok()?;
        let head = "POST /api/v1/proxies HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n";
        stream.write_all(head.as_bytes()).ok()?;
        std::thread::sleep(Duration::from_millis(50));
        let large = "GET /api/v1/openapi.json HTTP/1.1\r\nHost: a\r\n\r\n".repeat(200);
        let _ = stream.write_all(format!("{{}}{large}{}", SMALL_REQUEST.repeat(3000)).as_bytes());
        Some(Box::new(stream) as Box<dyn Send>)
    };
    let ask = |client: &Client, request| client.ask(request).map(|_| None).ok()?;
    let unread = |request: Request| send(&owner, &request.bytes());
    let pattern = |number| format!("(*{number}){{3000}}x");
    let floods: [(usize, Flood); 15] = [
        (100, &behind_a_body),
        (8, &|_| write(&pipelined)),
        (100, &|_| write("POST /api/v1/proxies HTTP/1.1\r\nContent-Length: 9\r\n\r\n")),
        (29, &|_| unread(Request::info("wordy"))),
        (128, &|number| unread(Request::store("new").with("RETRIEVER", pattern(number)))),
        (160, &|_| unread(Request::store("slow"))),
        (160, &|_| unread(Request::get("stuck"))),
        (80, &|_| send(&anonymous, &[b'x'; 25 * 1024])),
        (60, &|_| send(&anonymous, &[b'x'; 1000 * 1024])),
        (0, &|_| ask(&long_named, Request::get("pattern"))),
        (0, &|_| ask(&stranger, Request::get("nobody"))),
        (0, &|_| ask(&heavy, Request::get("nobody"))),
        (0, &|_| ask(&anonymous, Request::get("dsa"))),
        (0, &|_| ask(&anonymous, Request::get("nobody"))),
        (0, &|_| ask(&anonymous, Request::trust_roots())),
    ];

    let (usage, honest) = (Usage::of(&server), world.portal.at(1));
    let latencies = during(&floods, || {
        std::thread::sleep(RUN_UP);
        let get = |name: &String| {
            std::thread::sleep(BETWEEN_GETS);
            timed(|| honest.get(server.address, Request::get(name)))
        };
        Latencies(names.iter().map(get).collect())
    });
    report.under_pressure(
        "Every flood at once from one address",
        &latencies,
        usage.peak_resident(),
    );
}

fn stock(world: &World, server: &Server, names: &[String]) {
    let (owner, plain) = (server.client(&world.user), world.user.proxy(Proxy::Full).pem(""));
    in_parallel(0..names.len(), |at| world.owner.put(server.address, Request::put(&names[at])));
    for number in 0..WORDY_CREDENTIALS {
        let request = Request::store("wordy").named(&number.to_string());
        let request = request.with("RETRIEVER", "x".repeat(15_000));
        owner.store(request.with("RETRIEVER_TRUSTED", "y".repeat(15_000)), &plain).unwrap();
    }
    owner.store(Request::store("stuck"), &plain).unwrap();
    owner.store(Request::store("pattern").with("RETRIEVER", costly::PATTERN), &plain).unwrap();
    owner.store(Request::store("dsa"), &costly::with_dsa_key(&world.user).pem(PASSPHRASE)).unwrap();
}

fn send(client: &Client, bytes: &[u8]) -> Option<Box<dyn Send>> {
    let mut connection: Connection = client.connect().ok()?;
    let _ = connection.send(bytes);
    Some(Box::new(connection))
}

/// A flood with a number keeps that many connections open. The others repeat on four threads.
fn during<T: Send>(floods: &[(usize, Flood)], work: impl FnOnce() -> T + Send) -> T {
    let (ended, count) = (AtomicBool::new(false), AtomicUsize::new(0));
    let keep_up = |&(kept, flood): &(usize, Flood)| {
        let mut open = std::collections::VecDeque::new();
        while !ended.load(Ordering::Relaxed) {
            open.push_back(flood(count.fetch_add(1, Ordering::Relaxed)));
            if open.len() > kept {
                std::thread::sleep(if kept > 0 { BETWEEN_GETS } else { Duration::ZERO });
                open.pop_front();
            }
        }
    };
    std::thread::scope(|scope| {
        for flood in floods {
            for _ in 0..if flood.0 == 0 { 4 } else { 1 } {
                scope.spawn(|| keep_up(flood));
            }
        }
        let outcome = scope.spawn(work).join();
        ended.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })
}
