//! The real clients, each asked for the same things about the username `account`.

use openssl::hash::MessageDigest;

use super::peers::Account;
use super::wire::certificate_request;
use super::{Credential, PASSPHRASE, Server, keys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RealClient {
    Stock,
    Procura,
    JGlobus,
    Python,
    Arc,
    PlainJava,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    Get,
    Info,
    Put,
    Store,
    TrustRoots,
    ChangePassphrase,
    Destroy,
}

/// An account with the files that the errands name.
pub fn prepared<'a>(server: &'a Server<'a>, user: &Credential) -> Account<'a> {
    let account = Account::of(server, user);
    account.write("passphrase", PASSPHRASE);
    account.write("locked.pem", &user.key_pem(PASSPHRASE));
    account.write("ca.pem", &server.site.ca.cert_pem());
    let request = certificate_request(&keys::spare(), MessageDigest::sha256());
    std::fs::write(account.path("request.der"), request).unwrap();
    account
}

impl RealClient {
    #[allow(dead_code, reason = "for the benchmark")]
    pub const ALL: [Self; 6] =
        [Self::Stock, Self::Procura, Self::JGlobus, Self::Python, Self::Arc, Self::PlainJava];

    /// In an order in which each can follow the last.
    pub fn errands(self) -> &'static [Errand] {
        use Errand::*;
        match self {
            Self::Stock | Self::Procura | Self::JGlobus => {
                &[Get, Info, Put, Store, TrustRoots, ChangePassphrase, Destroy]
            }
            Self::Python => &[Get, Info, Store, TrustRoots, ChangePassphrase, Destroy],
            Self::Arc => &[Get, Info, Put, ChangePassphrase, Destroy],
            Self::PlainJava => &[Get],
        }
    }

    /// Panics unless it succeeds.
    #[track_caller]
    pub fn run(self, account: &Account, errand: Errand) {
        use Errand::*;
        let (words, twice) = (PASSPHRASE, format!("{PASSPHRASE}\n{PASSPHRASE}\n"));
        let finished = match self {
            Self::Stock | Self::Procura => {
                let program = if self == Self::Stock { "myproxy-" } else { "procura " };
                let line = match errand {
                    Get => "logon -S -o got.pem",
                    Info => "info",
                    Put => "init -S -c 24",
                    Store => "store -y locked.pem -c usercert.pem",
                    TrustRoots => "get-trustroots",
                    ChangePassphrase => "change-pass-phrase -S",
                    Destroy => "destroy",
                };
                let user = if errand == TrustRoots { "" } else { " -l account" };
                let input = if errand == ChangePassphrase { &twice } else { words };
                account.shell(&format!("{program}{line}{user}"), input)
            }
            Self::JGlobus => account.java(&match errand {
                Get => vec!["get", words, "got.pem"],
                Info => vec!["info"],
                Put => vec!["put", words],
                Store => vec!["store", "proxy.pem", words],
                TrustRoots => vec!["trust-roots", "roots"],
                ChangePassphrase => vec!["change-passphrase", words, words],
                Destroy => vec!["destroy"],
            }),
            Self::Python => account.python(&match errand {
                Get => vec!["logon", words, "got.pem"],
                Info => vec!["info"],
                Put | Store => vec!["store", "usercert.pem", "locked.pem"],
                TrustRoots => vec!["trust-roots"],
                ChangePassphrase => vec!["change-passphrase", words, words],
                Destroy => vec!["destroy"],
            }),
            Self::Arc => {
                let command = match errand {
                    Get => "GET -P got.pem",
                    Info => "INFO",
                    Put | Store => "PUT -P made.pem",
                    ChangePassphrase => "NEWPASS",
                    TrustRoots | Destroy => "DESTROY",
                };
                let secrets = "-p myproxy=file:passphrase -p myproxynew=file:passphrase";
                let port = account.port;
                account.shell(
                    &format!("arcproxy -L localhost:{port} -U account {secrets} -M {command}"),
                    "",
                )
            }
            Self::PlainJava => account.java_class("PlainLogon", &[words, "ca.pem", "request.der"]),
        };
        // arcproxy's status is 1 after most commands, whichever the server and the outcome.
        let succeeded = match self {
            Self::Arc => finished.output().contains("Succeeded to"),
            _ => finished.code() == Some(0),
        };
        assert!(succeeded, "{self:?} {errand:?}: {}", finished.output());
    }
}
