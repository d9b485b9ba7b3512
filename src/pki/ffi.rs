//! The few calls into OpenSSL that its Rust binding lacks.
#![expect(unsafe_code, reason = "OpenSSL is a C library")]

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};
use std::panic::catch_unwind;
use std::{ptr, slice};

use foreign_types::ForeignType;
use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::PKey;
use openssl::ssl::{SslContextBuilder, SslRef, SslVerifyMode};
use openssl::stack::Stack;
use openssl::symm::Mode;
use openssl::x509::X509;

use super::handshake;
use crate::base::secret::Secret;

const RECEIVED: c_int = 0;
const HANDSHAKE_RECORD: c_int = 22;
const TLS_1_3: c_int = 0x0304;

type Object = *mut c_void;
type OnChain = extern "C" fn(Object, Object) -> c_int;
type OnMessage = unsafe extern "C" fn(c_int, c_int, c_int, *mut u8, usize, Object, Object);

unsafe extern "C" {
    fn SSL_CTX_set_cert_verify_callback(context: Object, callback: OnChain, argument: Object);
    fn SSL_CTX_set_msg_callback(context: Object, callback: OnMessage);
    fn SSL_client_hello_get0_ext(
        ssl: *const c_void,
        number: c_uint,
        contents: *mut *const u8,
        len: *mut usize,
    ) -> c_int;
    fn d2i_X509_ALGOR(reuse: *mut Object, der: *mut *const u8, len: c_long) -> Object;
    fn X509_ALGOR_free(scheme: Object);
    fn PKCS12_parse(
        archive: Object,
        passphrase: *const u8,
        key: *mut Object,
        certificate: *mut Object,
        others: *mut Object,
    ) -> c_int;
    fn PKCS12_pbe_crypt(
        scheme: Object,
        passphrase: *const u8,
        passphrase_len: c_int,
        input: *const u8,
        input_len: c_int,
        output: *mut *mut u8,
        output_len: *mut c_int,
        direction: c_int,
    ) -> *mut u8;
    fn CRYPTO_clear_free(memory: Object, len: usize, file: *const c_char, line: c_int);
}

/// Has a handshake ask for the peer's chain, and prove only that the peer holds the leaf's key.
/// OpenSSL does not verify the chain, and does not decode one that is too costly.
pub fn take_peers_unverified(context: &mut SslContextBuilder) {
    extern "C" fn accept(_chain: Object, _argument: Object) -> c_int {
        1
    }

    context.set_verify(SslVerifyMode::PEER);
    // SAFETY: the context is live and ours alone. The callbacks have the types that OpenSSL
    // declares, and use no argument of ours.
    unsafe {
        SSL_CTX_set_cert_verify_callback(context.as_ptr().cast(), accept, ptr::null_mut());
        SSL_CTX_set_msg_callback(context.as_ptr().cast(), screen);
    }
}

/// The only hook that runs before OpenSSL decodes the peer's keys. It cannot return a refusal,
/// so it overwrites a costly message with impossible lengths, and OpenSSL ends the handshake.
unsafe extern "C" fn screen(
    direction: c_int,
    version: c_int,
    record: c_int,
    message: *mut u8,
    len: usize,
    _ssl: Object,
    _argument: Object,
) {
    if direction != RECEIVED || record != HANDSHAKE_RECORD || message.is_null() {
        return;
    }
    // SAFETY: OpenSSL passes `len` initialised bytes, which nothing else uses until we return.
    let received = unsafe { slice::from_raw_parts(message, len) };
    if !catch_unwind(|| handshake::is_affordable(received, version == TLS_1_3)).unwrap_or(false) {
        // SAFETY: though declared `const`, these bytes are the connection's own buffer on the heap
        // (`init_buf`, in the vendored `tls_get_message_body`). OpenSSL has yet to parse them,
        // and takes them for the peer's, so any value is sound. `received` is not used again.
        unsafe { message.write_bytes(0xFF, len) };
    }
}

/// An extension of the ClientHello. Outside the callback for that message there is none.
pub fn hello_extension(ssl: &SslRef, number: u16) -> Option<&[u8]> {
    let (mut contents, mut len) = (ptr::null(), 0);
    // SAFETY: the binding's `SslRef` is an opaque type at the address of the `SSL`. On success the
    // bytes belong to that, and only going on with its handshake frees them, which needs `&mut`.
    unsafe {
        let ssl = ptr::from_ref(ssl).cast();
        let is_present =
            SSL_client_hello_get0_ext(ssl, number.into(), &mut contents, &mut len) == 1;
        is_present.then(|| if len == 0 { &[] } else { slice::from_raw_parts(contents, len) })
    }
}

/// The binding takes only a passphrase that is UTF-8.
pub(super) fn parse_pkcs12(archive: &Pkcs12, passphrase: &Secret) -> Option<ParsedPkcs12_2> {
    let mut ended = Some(passphrase.clone()).filter(|text| !text.expose().contains(&0))?;
    ended.push(&[0]);
    let [mut key, mut leaf, mut others] = [ptr::null_mut(); 3];
    let present = |part: Object| Some(part).filter(|part| !part.is_null());
    // SAFETY: the passphrase ends in a NUL, and OpenSSL keeps neither it nor the archive. On success
    // each output is null or a new object of its type, which passes to one owner.
    unsafe {
        let (archive, passphrase) = (archive.as_ptr().cast(), ended.expose().as_ptr());
        (PKCS12_parse(archive, passphrase, &mut key, &mut leaf, &mut others) == 1).then(|| {
            ParsedPkcs12_2 {
                pkey: present(key).map(|key| PKey::from_ptr(key.cast())),
                cert: present(leaf).map(|leaf| X509::from_ptr(leaf.cast())),
                ca: present(others).map(|others| Stack::from_ptr(others.cast())),
            }
        })
    }
}

/// Runs any scheme of PKCS#5 or PKCS#12, given as a DER AlgorithmIdentifier. The
/// binding can do that only together with decoding the key.
pub(super) fn crypt(
    scheme: &[u8],
    mode: Mode,
    passphrase: &Secret,
    input: &[u8],
) -> Option<Secret> {
    let scheme_len = scheme.len().try_into().ok()?;
    let (passphrase_len, input_len) =
        (passphrase.len().try_into().ok()?, input.len().try_into().ok()?);
    let (mut output, mut output_len) = (ptr::null_mut(), 0);
    // SAFETY: each pointer goes with the length of its slice, and OpenSSL keeps none of them. The
    // scheme is checked for null and freed once. On success `output` is a new allocation with
    // `output_len` initialised bytes, which we copy and then free once.
    unsafe {
        let scheme = d2i_X509_ALGOR(ptr::null_mut(), &mut scheme.as_ptr(), scheme_len);
        if scheme.is_null() {
            return None;
        }
        let outcome = PKCS12_pbe_crypt(
            scheme,
            passphrase.expose().as_ptr(),
            passphrase_len,
            input.as_ptr(),
            input_len,
            &mut output,
            &mut output_len,
            matches!(mode, Mode::Encrypt).into(),
        );
        X509_ALGOR_free(scheme);
        if outcome.is_null() {
            return None;
        }
        let len = output_len.try_into().unwrap_or(0);
        let result = Secret::from(slice::from_raw_parts(output, len));
        CRYPTO_clear_free(output.cast(), len, c"".as_ptr(), 0);
        Some(result)
    }
}
