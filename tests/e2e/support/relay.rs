//! A loopback relay that puts a server far away, and notes how long its client is kept waiting.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Mutex, mpsc};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use super::process::DEADLINE;

/// What passed at the client's end: when, and whether it was for the client.
type Events = Mutex<Vec<(Instant, bool)>>;

/// Of all the connections that a command made. TCP's own handshake is not delayed or counted.
#[derive(Default)]
pub struct Waiting {
    /// Each stretch that ended with something reaching the client. Its own work is left out.
    pub time: Duration,
    pub round_trips: usize,
}

/// Runs `command` with the relay's port.
pub fn through(server: SocketAddr, round_trip: Duration, command: impl FnOnce(u16)) -> Waiting {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (done, is_done)) = (listener.local_addr().unwrap(), mpsc::channel::<()>());
    scope(|threads| {
        let relay = threads.spawn(move || {
            let clients = listener.incoming().map(Result::unwrap);
            let mut waiting = Waiting::default();
            for client in
                clients.take_while(|_| is_done.try_recv() == Err(mpsc::TryRecvError::Empty))
            {
                waiting.add(&carry(&client, server, round_trip / 2));
            }
            waiting
        });
        let outcome =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| command(address.port())));
        drop(done);
        drop(TcpStream::connect(address));
        outcome.map(|()| relay.join().unwrap()).unwrap()
    })
}

impl Waiting {
    fn add(&mut self, events: &[(Instant, bool)]) {
        for [(before, was_for_client), (at, is_for_client)] in events.array_windows() {
            if *is_for_client {
                self.time += *at - *before;
                self.round_trips += usize::from(!was_for_client);
            }
        }
    }
}

fn carry(client: &TcpStream, server: SocketAddr, delay: Duration) -> Vec<(Instant, bool)> {
    let (server, events) = (TcpStream::connect(server).unwrap(), Events::default());
    scope(|threads| {
        threads.spawn(|| forward(client, &server, delay, &events, false));
        forward(&server, client, delay, &events, true);
    });
    events.into_inner().unwrap()
}

fn forward(
    mut from: &TcpStream,
    mut to: &TcpStream,
    delay: Duration,
    events: &Events,
    is_for_client: bool,
) {
    to.set_nodelay(true).and(from.set_read_timeout(Some(DEADLINE))).unwrap();
    let note = || {
        let mut events = events.lock().unwrap();
        events.push((Instant::now(), is_for_client));
    };
    let (queue, queued) = mpsc::channel::<(Instant, Vec<u8>)>();
    scope(|threads| {
        threads.spawn(move || {
            for (due, bytes) in queued {
                sleep(due.saturating_duration_since(Instant::now()));
                is_for_client.then(note);
                let _ = to.write_all(&bytes);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            // Or the relay's own delayed acknowledgements would be counted.
            let _ = socket2::SockRef::from(from).set_tcp_quickack(true);
            (!is_for_client).then(note);
            let _ = queue.send((Instant::now() + delay, buffer[..len].into()));
        }
        drop(queue);
    });
}
