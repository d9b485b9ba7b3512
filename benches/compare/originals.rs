//! Filling stores through MyProxy's files, which the reference serves and Procura imports.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::load::in_parallel;
use crate::support::{PASSPHRASE, Proxy, Request, Site, dn};
use crate::world::World;

const FIRST_PASSPHRASE: &str = "not yet changed";
/// Under ext4's limit of links to one file.
const LINKS: usize = 50_000;

/// Of one width, since the reference reads every file whose name begins with the username.
pub fn username(number: usize) -> String {
    format!("user{number:07}")
}

#[derive(Clone, Copy)]
pub enum Guard {
    /// [`PASSPHRASE`], in MyProxy's encryption.
    Passphrase,
    /// Another passphrase, until [`repack`] changes it.
    FirstPassphrase,
    /// No passphrase. Only the portal may fetch it.
    TrustedRetriever,
}

/// The storage directory of a reference server.
pub struct Originals<'a> {
    world: &'a World,
    pub directory: PathBuf,
}

impl<'a> Originals<'a> {
    pub fn of(world: &'a World, site: &Site) -> Self {
        Self { world, directory: site.path("store") }
    }

    /// Each is a proxy of its own, so that no server can have seen its chain before.
    pub fn add(&self, username: &str, name: Option<&str>, guard: Guard) -> PathBuf {
        let (passphrase, mut fields) = match guard {
            Guard::Passphrase => (PASSPHRASE, String::new()),
            Guard::FirstPassphrase => (FIRST_PASSPHRASE, String::new()),
            Guard::TrustedRetriever => ("", "TRUSTED_RETRIEVERS=*/CN=portal\n".to_owned()),
        };
        let stem = name.map_or(username.to_owned(), |name| format!("{username}-{name}"));
        fields.extend(name.map(|name| format!("NAME={name}\n")));
        self.describe(&stem, username, &fields);
        let path = self.directory.join(format!("{stem}.creds"));
        write_private(&path, &self.world.user.proxy(Proxy::Full).pem(passphrase));
        path
    }

    /// Gives each of the first `count` usernames a credential.
    pub fn add_distinct(&self, count: usize, guard: Guard) {
        in_parallel(0..count, |number| self.add(&username(number), None, guard));
    }

    /// The same, but quickly: many share one proxy, through hard links.
    pub fn add_alike(&self, count: usize) {
        let mut model = PathBuf::new();
        for number in 0..count {
            let username = username(number);
            if number % LINKS == 0 {
                model = self.add(&username, None, Guard::Passphrase);
            } else {
                fs::hard_link(&model, self.directory.join(format!("{username}.creds"))).unwrap();
                self.describe(&username, &username, "");
            }
        }
    }

    pub fn import_into(&self, site: &Site) {
        self.world.admin(site, "import", &self.directory);
    }

    fn describe(&self, stem: &str, username: &str, fields: &str) {
        let owner = dn("owner");
        let data =
            format!("OWNER={owner}\nLIFETIME=43200\n{fields}USERNAME={username}\nEND_OPTIONS\n");
        write_private(&self.directory.join(format!("{stem}.data")), &data);
    }
}

/// A site for the reference and one for Procura, each holding what `fill` writes.
pub fn sites_with(world: &World, fill: impl FnOnce(&Originals)) -> [Site; 2] {
    let [theirs, ours] = [world.site(), world.site()];
    let originals = Originals::of(world, &theirs);
    fill(&originals);
    originals.import_into(&ours);
    [theirs, ours]
}

/// Has a server put a key under [`PASSPHRASE`] in its own encryption, as a PUT would.
pub fn repack(world: &World, server: SocketAddr, username: &str, name: Option<&str>) {
    let change = Request::change_passphrase(username, PASSPHRASE).passphrase(FIRST_PASSPHRASE);
    world.owner.ask(server, name.into_iter().fold(change, Request::named)).unwrap();
}

fn write_private(path: &Path, text: &str) {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.unwrap().write_all(text.as_bytes()).unwrap();
}
