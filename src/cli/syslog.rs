//! Sending log lines to the local syslog daemon.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process;
use std::time::Duration;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::config::Syslog;

/// A stuck syslog daemon may slow each line by this much, and then loses it.
const PATIENCE: Duration = Duration::from_millis(50);

pub struct SyslogSink {
    /// Not connected, so that it survives a restart of the daemon.
    socket: UnixDatagram,
    address: PathBuf,
    settings: Syslog,
}

impl SyslogSink {
    pub fn new(address: PathBuf, settings: Syslog) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { socket, address, settings })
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

/// The formatter writes each event whole, so one write is one datagram.
pub struct Message<'a> {
    sink: &'a SyslogSink,
    priority: u8,
}

impl Write for Message<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let header =
            format!("<{}>{}[{}]: ", self.priority, self.sink.settings.ident, process::id());
        self.sink
            .socket
            .send_to(&[header.as_bytes(), line.trim_ascii()].concat(), &self.sink.address)?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_one_datagram_with_its_priority_and_ident() {
        let directory = tempfile::tempdir().unwrap();
        let address = directory.path().join("log");
        let daemon = UnixDatagram::bind(&address).unwrap();
        daemon.set_nonblocking(true).unwrap();
        let sink =
            SyslogSink::new(address, Syslog { ident: "repository".into(), facility: 16 }).unwrap();

        let subscriber = crate::cli::logging::bare(Level::INFO, sink);
        tracing::subscriber::with_default(subscriber, || tracing::warn!("the CRL expires"));

        let mut datagram = [0; 200];
        let length = daemon.recv(&mut datagram).unwrap();
        let expected = format!("<132>repository[{}]: the CRL expires", process::id());
        assert_eq!(str::from_utf8(&datagram[..length]).unwrap(), expected);
    }
}
