//! Sending log lines to the local syslog daemon.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::config::Syslog;

/// A line waits this long for the daemon. Once one is lost, none waits until it reads again.
const PATIENCE: Duration = Duration::from_millis(50);

pub struct SyslogSink {
    link: Mutex<Link>,
    address: SockAddr,
    settings: Syslog,
}

#[derive(Default)]
struct Link {
    socket: Option<(Socket, Type)>,
    is_stuck: bool,
}

impl Link {
    /// Daemons listen for datagrams or for streams, and `syslog(3)` takes either.
    fn connect(&self, address: &SockAddr) -> io::Result<(Socket, Type)> {
        let connect = |kind| {
            let socket = Socket::new(Domain::UNIX, kind, None)?;
            socket.set_write_timeout(Some(PATIENCE))?;
            socket.set_nonblocking(self.is_stuck)?;
            socket.connect(address).map(|()| (socket, kind))
        };
        connect(Type::DGRAM).or_else(|_| connect(Type::STREAM))
    }

    /// After a failure the socket is closed, since a stream may have taken half of the line.
    fn send(&mut self, address: &SockAddr, line: &[u8]) -> io::Result<()> {
        let (socket, kind) = self.socket.take().map_or_else(|| self.connect(address), Ok)?;
        let end: &[u8] = if kind == Type::STREAM { b"\0" } else { b"" };
        (&socket).write_all(&[line, end].concat())?;
        if std::mem::take(&mut self.is_stuck) {
            socket.set_nonblocking(false)?;
        }
        self.socket = Some((socket, kind));
        Ok(())
    }
}

impl SyslogSink {
    pub fn new(address: PathBuf, settings: Syslog) -> io::Result<Self> {
        Ok(Self { link: Mutex::default(), address: SockAddr::unix(address)?, settings })
    }

    fn send(&self, line: &[u8]) -> io::Result<()> {
        let mut link = self.link.lock();
        link.send(&self.address, line).or_else(|error| {
            // Otherwise the daemon may have been restarted.
            link.is_stuck |= error.kind() == io::ErrorKind::WouldBlock;
            link.send(&self.address, line)
        })
    }

    fn at(&self, level: Level) -> Message<'_> {
        let severity = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        Message { sink: self, priority: self.settings.facility * 8 + severity }
    }
}

impl<'a> MakeWriter<'a> for SyslogSink {
    type Writer = Message<'a>;

    fn make_writer(&'a self) -> Message<'a> {
        self.at(Level::INFO)
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Message<'a> {
        self.at(*event.level())
    }
}

/// The formatter writes each event whole, so one write is one line.
pub struct Message<'a> {
    sink: &'a SyslogSink,
    priority: u8,
}

impl Write for Message<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let header =
            format!("<{}>{}[{}]: ", self.priority, self.sink.settings.ident, process::id());
        self.sink.send(&[header.as_bytes(), line.trim_ascii()].concat())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::{UnixDatagram, UnixListener};

    use super::*;

    #[test]
    fn a_stream_gets_each_line_with_a_nul_even_after_the_daemon_restarts() {
        let directory = tempfile::tempdir().unwrap();
        let address = directory.path().join("log");
        let settings = Syslog { ident: "repository".into(), facility: 16 };
        let sink = SyslogSink::new(address.clone(), settings).unwrap();
        for _ in 0..2 {
            let daemon = UnixListener::bind(&address).unwrap();
            sink.send(b"a").and(sink.send(b"b")).unwrap();
            let mut received = [0; 4];
            daemon.accept().unwrap().0.read_exact(&mut received).unwrap();
            assert_eq!(&received, b"a\0b\0");
            std::fs::remove_file(&address).unwrap();
        }
    }

    #[test]
    fn an_event_is_one_datagram_with_its_priority_and_ident() {
        let directory = tempfile::tempdir().unwrap();
        let address = directory.path().join("log");
        let daemon = UnixDatagram::bind(&address).unwrap();
        daemon.set_nonblocking(true).unwrap();
        let sink =
            SyslogSink::new(address, Syslog { ident: "repository".into(), facility: 16 }).unwrap();

        let subscriber = crate::cli::output::logging::bare(Level::INFO, sink);
        tracing::subscriber::with_default(subscriber, || tracing::warn!("the CRL expires"));

        let mut datagram = [0; 200];
        let length = daemon.recv(&mut datagram).unwrap();
        let expected = format!("<132>repository[{}]: the CRL expires", process::id());
        assert_eq!(str::from_utf8(&datagram[..length]).unwrap(), expected);
    }
}
