//! The 128-bit keys of REGISTER: tokens, and the keys that are delivered under them.

use openssl::error::ErrorStack;
use openssl::rand::{rand_bytes, rand_priv_bytes};
use openssl::symm::{self, Cipher, Crypter, Mode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::base::secret::Secret;
use crate::pki;

const NONCE_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

/// Only the form with hyphens, in either case. The version bits mean nothing here.
pub fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| text.len() == uuid::fmt::Hyphenated::LENGTH)
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key(Zeroizing<[u8; 16]>);

impl Key {
    pub fn random() -> Result<Self, ErrorStack> {
        let mut bits = Zeroizing::new([0; 16]);
        rand_priv_bytes(&mut *bits).map(|()| Self(bits))
    }

    /// For ids, and for the halves of a challenge.
    pub fn random_block() -> Result<Uuid, ErrorStack> {
        Ok(Uuid::from_bytes(*Self::random()?.0))
    }

    pub fn parse(text: &str) -> Option<Self> {
        parse_uuid(text).map(|bits| Self(bits.into_bytes().into()))
    }

    pub fn text(&self) -> Zeroizing<String> {
        Uuid::from_bytes(*self.0).to_string().into()
    }

    /// What a token is called in lists and logs. It gives nothing away.
    pub fn id(&self) -> String {
        let hash = Sha256::new().chain_update("procura-token-v1\n").chain_update(self.0.as_slice());
        hex::encode(hash.finalize().split_at(8).0)
    }

    pub fn encrypt(&self, first: u64, last: u64) -> Result<Uuid, ErrorStack> {
        self.block(Mode::Encrypt, Uuid::from_u64_pair(first, last).as_bytes())
    }

    pub fn decrypt(&self, block: Uuid) -> Result<(u64, u64), ErrorStack> {
        Ok(self.block(Mode::Decrypt, block.as_bytes())?.as_u64_pair())
    }

    pub fn wrap(&self, other: &Self) -> Result<Uuid, ErrorStack> {
        self.block(Mode::Encrypt, &other.0)
    }

    pub fn unwrap_key(&self, block: Uuid) -> Result<Self, ErrorStack> {
        Ok(Self(self.block(Mode::Decrypt, block.as_bytes())?.into_bytes().into()))
    }

    fn block(&self, mode: Mode, input: &[u8; 16]) -> Result<Uuid, ErrorStack> {
        let mut aes = Crypter::new(Cipher::aes_128_ecb(), mode, &*self.0, None)?;
        aes.pad(false);
        // OpenSSL wants room for a block more than it writes.
        let mut output = Zeroizing::new([[0; 16]; 2]);
        aes.update(input, output.as_flattened_mut())?;
        let [block, _] = *output;
        Ok(Uuid::from_bytes(block))
    }

    /// `nonce | ciphertext | tag`, which opens only for the same agent.
    pub fn seal(&self, agent: Uuid, plain: &[u8]) -> Result<Vec<u8>, ErrorStack> {
        let (mut nonce, mut tag) = ([0; NONCE_BYTES], [0; TAG_BYTES]);
        rand_bytes(&mut nonce)?;
        let (gcm, agent) = (Cipher::aes_128_gcm(), agent.to_string());
        let sealed =
            symm::encrypt_aead(gcm, &*self.0, Some(&nonce), agent.as_bytes(), plain, &mut tag)?;
        Ok([&nonce[..], &sealed, &tag].concat())
    }

    pub fn open(&self, agent: Uuid, body: &[u8]) -> Option<Secret> {
        let (nonce, rest) = body.split_first_chunk::<NONCE_BYTES>()?;
        let (sealed, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
        let (gcm, agent) = (Cipher::aes_128_gcm(), agent.to_string());
        let plain = symm::decrypt_aead(gcm, &*self.0, Some(nonce), agent.as_bytes(), sealed, tag);
        pki::clear_openssl_errors();
        plain.ok().map(Secret::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_handshake_gives_the_documented_vector() {
        let token = Key::parse("00112233-4455-6677-8899-aabbccddeeff").unwrap();
        let key = Key::parse("f0e0d0c0-b0a0-9080-7060-504030201000").unwrap();
        let (_, tail) = parse_uuid("3a609a2e-947f-4e6a-9af9-32c024ac3944").unwrap().as_u64_pair();
        let (server, agent) = (0x0102_0304_0506_0708, 0xa1a2_a3a4_a5a6_a7a8);
        let blocks = [
            token.encrypt(server, tail),
            token.encrypt(server, agent),
            token.encrypt(agent, server),
            token.wrap(&key),
        ]
        .map(Result::unwrap);
        assert_eq!(
            blocks.map(|block| block.to_string()),
            [
                "0e1b2418-f2c2-2c61-7d3c-f5e4f4976c16",
                "f29d741a-a097-c9a9-3af7-e93540871bf0",
                "4443c2fe-7ca7-04f8-8d08-530948e56adf",
                "b1cf91ce-cdbd-6ed9-1b8a-50440074ca46",
            ]
        );
        assert_eq!(token.decrypt(blocks[1]).unwrap(), (server, agent));
        assert!(token.unwrap_key(blocks[3]).unwrap() == key);
    }
}
