//! Keys in a hardware token, used through PKCS#11. Its module is loaded only if a site names one.
//!
//! Everything here blocks for as long as the token likes.

mod address;
mod login;

pub use address::{KeyAddress, Pin};
pub use login::note_refused_pins_in;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use cryptoki::slot::{Slot, TokenInfo};
use parking_lot::{Mutex, RwLock};

use super::secret::Secret;
use login::failed;

/// How long a restart of the module waits for the operations that are under way.
const RESTART_WAIT: Duration = Duration::from_secs(1);

/// A process may initialise a module only once, so all keys and all reloads share it.
static MODULES: Mutex<BTreeMap<PathBuf, Arc<RwLock<Module>>>> = Mutex::new(BTreeMap::new());

struct Module {
    library: Pkcs11,
    /// A login lasts while one session with the token is open.
    logins: Mutex<BTreeMap<u64, Session>>,
}

impl KeyAddress {
    /// `input` is a DigestInfo for RSA, and a digest for ECDSA, whose result is `r` and then `s`.
    pub fn sign(&self, is_rsa: bool, input: &[u8]) -> Result<Vec<u8>, String> {
        let mechanism = if is_rsa { Mechanism::RsaPkcs } else { Mechanism::Ecdsa };
        self.with_key(ObjectClass::PRIVATE_KEY, |session, key| session.sign(&mechanism, key, input))
    }

    /// AES-CBC of whole blocks, which every token has.
    pub fn encrypt(&self, iv: [u8; 16], plain: &Secret) -> Result<Vec<u8>, String> {
        self.with_key(ObjectClass::SECRET_KEY, |session, key| {
            session.encrypt(&Mechanism::AesCbc(iv), key, plain.expose())
        })
    }

    pub fn decrypt(&self, iv: [u8; 16], encrypted: &[u8]) -> Result<Secret, String> {
        self.with_key(ObjectClass::SECRET_KEY, |session, key| {
            session.decrypt(&Mechanism::AesCbc(iv), key, encrypted).map(Secret::from)
        })
    }

    /// Each use has a session of its own, so many run at once. After a failure the module is
    /// started afresh, which is how most notice that a token has come back.
    fn with_key<T>(
        &self,
        class: ObjectClass,
        act: impl Fn(&Session, ObjectHandle) -> cryptoki::error::Result<T>,
    ) -> Result<T, String> {
        let module = load(&self.module)?;
        let attempt = |module: &Module| {
            let (slot, token) = self.find_token(&module.library)?;
            let open = || module.library.open_ro_session(slot).map_err(failed);
            let (session, mut logins) = (open()?, module.logins.lock());
            if let std::collections::btree_map::Entry::Vacant(place) = logins.entry(slot.id()) {
                login::log_in(&session, &token, self.pin.as_ref())?;
                place.insert(open()?);
            }
            drop(logins);
            act(&session, self.find_key(&session, class)?).map_err(failed)
        };
        let first = attempt(&module.read());
        first.or_else(|error| {
            let mut module = module.try_write_for(RESTART_WAIT).ok_or(error)?;
            module.logins.get_mut().clear();
            // It fails if the last restart did.
            let _ = module.library.clone().finalize();
            initialise(&module.library)?;
            attempt(&parking_lot::RwLockWriteGuard::downgrade(module))
        })
    }

    /// A PIN is never tried on a token that might not be the one meant.
    fn find_token(&self, library: &Pkcs11) -> Result<(Slot, TokenInfo), String> {
        let slots = library.get_slots_with_token().map_err(failed)?;
        let mut found = slots.into_iter().filter_map(|slot| {
            let token = library.get_token_info(slot).ok().filter(TokenInfo::token_initialized)?;
            self.names_token(slot.id(), &token).then_some((slot, token))
        });
        match (found.next(), found.next()) {
            (Some(only), None) => Ok(only),
            (None, _) => Err("the PKCS#11 module has no such token".into()),
            _ => Err("several tokens fit; name one, as in pkcs11:token=LABEL;object=KEY".into()),
        }
    }

    fn find_key(&self, session: &Session, class: ObjectClass) -> Result<ObjectHandle, String> {
        let named = [self.id.clone().map(Attribute::Id), self.label.clone().map(Attribute::Label)];
        let template: Vec<_> =
            named.into_iter().flatten().chain([Attribute::Class(class)]).collect();
        match session.find_objects(&template).map_err(failed)?[..] {
            [only] => Ok(only),
            [] if self.pin.is_none() => {
                Err("the token shows no such key, and no PIN is given".into())
            }
            [] => Err("the token has no such key".into()),
            _ => Err("several keys in the token fit; name one by its id".into()),
        }
    }
}

fn load(path: &Path) -> Result<Arc<RwLock<Module>>, String> {
    // Sites name one module by several links.
    let (path, mut modules) = (path.canonicalize().unwrap_or_else(|_| path.into()), MODULES.lock());
    if let Some(module) = modules.get(&path) {
        return Ok(Arc::clone(module));
    }
    let cannot = |error| format!("cannot load the PKCS#11 module {}: {error}", path.display());
    let library = Pkcs11::new(&path).map_err(cannot)?;
    initialise(&library)?;
    let module = Arc::new(RwLock::new(Module { library, logins: Mutex::default() }));
    Ok(Arc::clone(modules.entry(path).or_insert(module)))
}

fn initialise(library: &Pkcs11) -> Result<(), String> {
    library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)).map_err(failed)
}
