//! Where the log goes.

use std::io;

use tracing::Level;

pub fn to_stderr(level: Level) {
    // A closed or full log must not take the server down with it.
    let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    let _ = log.with_max_level(level).with_target(false).try_init();
}
