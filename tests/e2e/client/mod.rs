//! Procura's own client. With `PROCURA_TEST_SERVER=reference` it faces Debian's server.

mod advice;
mod commands;
mod files;
mod hostile_server;
mod keep_fresh;
mod library;
mod likeness;
mod terminal;
mod trust;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::peers::Account;
use crate::support::*;

pub const USERS_PROGRAMS: &[&str] = &[
    "myproxy-init",
    "myproxy-logon",
    "myproxy-get-delegation",
    "myproxy-info",
    "myproxy-destroy",
    "myproxy-change-pass-phrase",
    "myproxy-store",
    "myproxy-retrieve",
    "myproxy-get-trustroots",
];

const LOGON: &str = "procura logon -l u -S -o out.pem";

/// An account with no certificate, facing a server that holds `owner`'s credential as `u`.
fn visitor<'a>(server: &'a Server<'a>) -> Account<'a> {
    server.caller("owner").put(Request::put("u")).unwrap();
    Account::anonymous(server)
}

fn mode(path: &Path) -> u32 {
    fs::symlink_metadata(path).unwrap().mode() & 0o177_777
}
