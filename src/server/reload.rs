//! Loading the config, the trust directory and the host certificate, and
//! following changes to them.
//!
//! The files are polled. That also sees through symlinks, renamed directories
//! and network file systems, where change notification does not.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::shared::Shared;
use super::{Options, StartError};
use crate::base::clock::Timestamp;
use crate::base::files::{FileError, Stamp};
use crate::base::token;
use crate::config::Config;
use crate::net::gsi::{Acceptor, locations};
use crate::pki::voms::VomsDir;
use crate::pki::{Signer, TrustStore};
use crate::protocol::voms::Vomses;
use crate::repository::Site;
use crate::services::ocsp::Responders;

const POLL_INTERVAL: Duration = Duration::from_millis(750);
/// A config cut short by an editor's write could parse, with its restrictions missing.
const SETTLE: Duration = Duration::from_millis(200);

pub(super) struct Loaded {
    pub site: Site,
    pub acceptor: Acceptor,
    pub host: Signer,
    /// Taken before reading, so that a change made meanwhile is seen next time.
    stamps: Stamps,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamps {
    config: Stamp,
    trust: [Stamp; 2],
    vomses: Stamp,
    host: Stamp,
}

impl Stamps {
    fn take(options: &Options, config: &Config) -> Self {
        Self {
            config: Stamp::of([&options.config]),
            trust: [
                TrustStore::stamp(&options.trust_directory),
                VomsDir::stamp(&options.voms_directory),
            ],
            vomses: Vomses::stamp(&vomses_paths(config)),
            host: Stamp::of([&options.host_credential.certificate, &options.host_credential.key]),
        }
    }
}

impl Loaded {
    pub fn new(options: &Options) -> Result<Self, StartError> {
        token::note_refused_pins_in(&options.storage);
        let before = Stamp::of([&options.config]);
        let config = load_config(options)?;
        let stamps = Stamps { config: before, ..Stamps::take(options, &config) };
        let (trust, vomses) = (load_trust(options, &config)?, load_vomses(&config));
        let site = Site { vomses, ..Site::new(config, trust) };
        let host =
            options.host_credential.read_unencrypted().map_err(StartError::HostCredential)?;
        Ok(Self { acceptor: acceptor(options, &host, &site)?, site, host, stamps })
    }

    /// Each part that fails to load stays as it was, and the others go ahead.
    fn refresh(&mut self, options: &Options, stamps: Stamps, everything: bool) {
        let previous = std::mem::replace(&mut self.stamps, stamps);
        if (everything || stamps.config != previous.config)
            && Stamp::of([&options.config]) == stamps.config
            && let Some(config) = reported("config", load_config(options))
        {
            let old = &self.site.config;
            for (directive, has_changed) in [
                ("seal_key_file", config.seal_key_file != old.seal_key_file),
                ("storage_url", config.database != old.database),
                ("https_listen", config.https.listen != old.https.listen),
            ] {
                if has_changed {
                    tracing::warn!("the change to {directive} takes effect at the next start");
                }
            }
            if config.ocsp != old.ocsp {
                self.site.ocsp = Responders::new(&config.ocsp);
            }
            self.site.config = config;
        }
        if everything || (stamps.config, stamps.vomses) != (previous.config, previous.vomses) {
            self.site.vomses = load_vomses(&self.site.config);
        }
        let has_new_rule = self.site.config.require_crl != self.site.trust.requires_crls();
        if (everything || has_new_rule || stamps.trust != previous.trust)
            && let Some(trust) = reported("trust directory", load_trust(options, &self.site.config))
        {
            self.site.trust = trust;
        }
        if everything || stamps.host != previous.host {
            let host =
                options.host_credential.read_unencrypted().map_err(StartError::HostCredential);
            let usable = host.and_then(|host| {
                acceptor(options, &host, &self.site).map(|acceptor| (host, acceptor))
            });
            if let Some(usable) = reported("host certificate", usable) {
                (self.host, self.acceptor) = usable;
                return;
            }
        }
        match acceptor(options, &self.host, &self.site) {
            Ok(acceptor) => self.acceptor = acceptor,
            Err(error) => tracing::error!("keeping the host's old chain: {error}"),
        }
    }
}

fn reported<T>(what: &str, outcome: Result<T, StartError>) -> Option<T> {
    match &outcome {
        Ok(_) => tracing::info!("reloaded the {what}"),
        Err(error) => tracing::error!("keeping the old {what}: {error}"),
    }
    outcome.ok()
}

fn load_config(options: &Options) -> Result<Arc<Config>, StartError> {
    let mut config = Config::load(&options.config)?;
    config.try_token(&options.config)?;
    config.ca.serial_file.get_or_insert_with(|| options.storage.join("serial"));
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Arc::new(config))
}

fn load_trust(options: &Options, config: &Config) -> Result<Arc<TrustStore>, StartError> {
    let trust = TrustStore::load(&options.trust_directory).map_err(StartError::Trust)?;
    trust.unreadable().iter().for_each(|error| tracing::warn!("{error}"));
    if trust.authorities().is_empty() {
        tracing::warn!(
            "{} holds no CA, so no certificate will be accepted",
            options.trust_directory.display()
        );
    }
    let vomsdir = VomsDir::load(&options.voms_directory);
    vomsdir.unreadable.iter().for_each(|error| tracing::warn!("{error}"));
    Ok(Arc::new(trust.requiring_crls(config.require_crl).with_vomsdir(vomsdir)))
}

fn vomses_paths(Config { voms, .. }: &Config) -> Vec<PathBuf> {
    if voms.adds_attributes { locations::vomses(voms.userconf.clone()) } else { Vec::new() }
}

fn load_vomses(config: &Config) -> Arc<Vomses> {
    let vomses = Vomses::load(&vomses_paths(config));
    vomses.ignored.iter().for_each(|error| tracing::warn!("{error}"));
    if config.voms.adds_attributes && vomses.servers.is_empty() {
        tracing::warn!("no VOMS server is known; set voms_userconf");
    }
    Arc::new(vomses)
}

fn acceptor(options: &Options, host: &Signer, site: &Site) -> Result<Acceptor, StartError> {
    // Only a warning: clients may trust a CA that this server does not.
    if let Err(fault) = site.trust.verify(host.chain(), Timestamp::now()) {
        tracing::warn!("clients may refuse the host certificate: {fault}");
    }
    Acceptor::new(host, &site.trust, site.config.tls_max_version).map_err(|error| {
        StartError::HostCredential(FileError::invalid(&options.host_credential.certificate, error))
    })
}

/// A thread that applies changes to the running server. It ends when this is dropped.
pub(super) struct Watcher(mpsc::SyncSender<()>);

impl Watcher {
    pub fn start(options: Options, mut loaded: Loaded, shared: Arc<Shared>) -> io::Result<Self> {
        let (sender, requests) = mpsc::sync_channel(1);
        let shared = Arc::downgrade(&shared);
        std::thread::Builder::new().name("reload".into()).spawn(move || {
            loop {
                let everything = match requests.recv_timeout(POLL_INTERVAL) {
                    Ok(()) => true,
                    Err(mpsc::RecvTimeoutError::Timeout) => false,
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                };
                shared.upgrade().inspect(|shared| shared.repository.tidy());
                let stamps = Stamps::take(&options, &loaded.site.config);
                if !everything && stamps == loaded.stamps {
                    continue;
                }
                if !everything {
                    std::thread::sleep(SETTLE);
                }
                loaded.refresh(&options, stamps, everything);
                if let Some(shared) = shared.upgrade() {
                    shared.repository.set_site(loaded.site.clone());
                    *shared.acceptor.write() = loaded.acceptor.clone();
                }
            }
        })?;
        Ok(Self(sender))
    }

    pub fn reload_now(&self) {
        // A full channel means that a reload is already due.
        let _ = self.0.try_send(());
    }
}
