//! Where the log goes.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::{Level, Subscriber};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::util::SubscriberInitExt;

pub fn level(verbose: bool) -> Level {
    if verbose { Level::DEBUG } else { Level::INFO }
}

pub fn to_stderr(level: Level) {
    // A closed or full log must not take the server down with it.
    let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    let _ = log.with_max_level(level).with_target(false).try_init();
}

#[cfg(feature = "server")]
pub fn to_syslog(level: Level, settings: crate::config::Syslog) -> io::Result<()> {
    let _ = bare(level, super::syslog::SyslogSink::new("/dev/log".into(), settings)?).try_init();
    Ok(())
}

/// Warnings only, as plain lines on standard error.
pub fn for_a_command() {
    let _ = bare(Level::WARN, io::stderr).try_init();
}

/// With `verbose`, also what a client is doing.
pub fn for_a_user(verbose: bool) {
    let _ = bare(if verbose { Level::INFO } else { Level::WARN }, io::stderr).try_init();
}

/// Writes the message alone, with no time or level.
pub(super) fn bare<W>(level: Level, writer: W) -> impl Subscriber + Send + Sync
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let log = tracing_subscriber::fmt().with_writer(writer).log_internal_errors(false);
    log.with_max_level(level).with_target(false).with_level(false).without_time().finish()
}

static HAS_A_STOCK_NAME: AtomicBool = AtomicBool::new(false);

pub fn note_stock_name() {
    HAS_A_STOCK_NAME.store(true, Ordering::Relaxed);
}

/// A warning where the stock program is silent. Scripts take any such line for a failure, so under
/// that program's name only a terminal gets it.
pub fn advise(advice: impl Display) {
    if !HAS_A_STOCK_NAME.load(Ordering::Relaxed) || io::stderr().is_terminal() {
        tracing::warn!("Warning: {advice}.");
    }
}
