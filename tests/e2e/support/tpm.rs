//! swtpm, driven with tpm2-tools.
//!
//! Making a TPM takes seconds, so two are made once, and each test starts from a copy.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use openssl::hash::{MessageDigest, hash};
use openssl::pkey::{PKey, Public};
use openssl::sha::sha256;
use tempfile::TempDir;

use super::eventually;
use super::process::{Background, run};

/// A persistent RSA key that `tpm2_createak` made. `ak.pub` is its public area.
pub const AK: u32 = 0x8100_0002;
pub const RSA_EK: u32 = 0x8101_0001;
/// On P-384.
pub const ECC_EK: u32 = 0x8101_0016;

pub struct Tpm {
    process: Option<Background>,
    directory: TempDir,
    /// Where measurements go: its name, and its number.
    bank: (&'static str, u8),
}

/// Holds `root.pem` and `issuer.pem`, the CAs of both TPMs.
pub fn maker() -> &'static Path {
    static MADE: OnceLock<PathBuf> = OnceLock::new();
    MADE.get_or_init(|| {
        let made = Path::new(env!("CARGO_TARGET_TMPDIR")).join("swtpm-1");
        if !made.exists() {
            fs::create_dir_all(made.parent().unwrap()).unwrap();
            let works = TempDir::new_in(made.parent().unwrap()).unwrap();
            ["0", "1"].into_iter().for_each(|unit| manufacture(works.path(), unit));
            // If another process has been quicker, its TPMs serve as well.
            let _ = fs::rename(works.path(), &made);
        }
        made
    })
}

fn set_up(works: &Path, unit: &str, flags: &str) -> Tpm {
    let script = r#"
        printf 'create_certs_tool=/usr/bin/swtpm_localca\ncreate_certs_tool_config=%s/ca.conf\n' "$PWD" >setup.conf
        printf 'create_certs_tool_options=/etc/swtpm-localca.options\n' >>setup.conf
        printf 'statedir=%s\nsigningkey=%s/key.pem\n' "$PWD" "$PWD" >ca.conf
        printf 'issuercert=%s/issuer.pem\ncertserial=%s/serial\n' "$PWD" "$PWD" >>ca.conf
        mkdir "$0"
        swtpm_setup --tpm2 --tpmstate "$PWD/$0" --config setup.conf --create-ek-cert $1
        cp swtpm-localca-rootca-cert.pem root.pem"#;
    run(Command::new("sh").args(["-ec", script, unit, flags]).current_dir(works), "").succeeds();
    Tpm::copy_of(&works.join(unit))
}

fn manufacture(works: &Path, unit: &str) {
    let tpm = set_up(works, unit, "--pcr-banks sha1,sha256");
    tpm.run(&format!(
        "tpm2_createak -C {RSA_EK} -c ak.ctx -G rsa -g sha256 -s rsassa -u ak.pub
        tpm2_evictcontrol -c ak.ctx {AK}; tpm2_flushcontext -t
        tpm2_readpublic -c {RSA_EK} -o rsa.pub; tpm2_readpublic -c {ECC_EK} -o ecc.pub
        tpm2_nvread 0x1c00002 -o rsa.der; tpm2_nvread 0x1c00016 -o ecc.der
        tpm2_shutdown -c; cp *.pub *.der *.permall {}",
        works.join(unit).display()
    ));
}

impl Tpm {
    /// `unit` is 0 or 1.
    pub fn start(unit: u8) -> Self {
        Self::copy_of(&maker().join(unit.to_string()))
    }

    /// It has an RSA-3072 EK alone, and measures only into `bank`. Its CAs are left in `works`.
    pub fn newer(works: &Path, bank: (&'static str, u8)) -> Self {
        Self {
            bank,
            ..set_up(works, "0", &format!("--rsa-keysize 3072 --pcr-banks sha256,{}", bank.0))
        }
    }

    fn hash(&self, data: &[u8]) -> Vec<u8> {
        hash(MessageDigest::from_name(self.bank.0).unwrap(), data).unwrap().to_vec()
    }

    fn copy_of(original: &Path) -> Self {
        let mut tpm = Self {
            process: None,
            directory: TempDir::with_prefix("swtpm-").unwrap(),
            bank: ("sha256", 0x0B),
        };
        for file in fs::read_dir(original).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), tpm.directory.path().join(file.file_name())).unwrap();
        }
        tpm.power_on();
        tpm
    }

    fn power_on(&mut self) {
        let (directory, socket) = (self.directory.path().display(), self.path("socket"));
        let line = format!(
            "socket --tpm2 --tpmstate dir={directory} --flags not-need-init,startup-clear \
             --server type=unixio,path={directory}/socket --ctrl type=unixio,path={directory}/socket.ctrl"
        );
        self.process = Some(Background::start(Command::new("swtpm").args(line.split(' '))));
        eventually("swtpm listens", || UnixStream::connect(&socket).is_ok());
        eventually("swtpm has started", || self.try_run("tpm2_pcrread sha256:0").code() == Some(0));
    }

    /// The PCRs start again from zero.
    pub fn reboot(&mut self) {
        self.run("tpm2_shutdown -c");
        self.process = None;
        self.power_on();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Runs a script in the TPM's directory.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.try_run(script).succeeds()
    }

    fn try_run(&self, script: &str) -> super::process::Finished {
        let tcti = format!("swtpm:path={}", self.path("socket").display());
        let mut shell = Command::new("sh");
        run(
            shell
                .args(["-ec", script])
                .current_dir(self.directory.path())
                .env("TPM2TOOLS_TCTI", tcti),
            "",
        )
    }

    pub fn key(&self, handle: u32) -> PKey<Public> {
        self.run(&format!("tpm2_readpublic -c {handle} -f pem -o key.pem"));
        PKey::public_key_from_pem(&self.read("key.pem")).unwrap()
    }

    /// The id that Keylime calls `hash_ek`.
    pub fn id(&self, ek: u32) -> String {
        hex::encode(sha256(&self.key(ek).public_key_to_pem().unwrap()))
    }

    /// Returns the signed message and its signature. `tpm2_certify` cannot take a nonce.
    pub fn certify(&self, key: u32, signer: u32, nonce: &[u8]) -> [Vec<u8>; 2] {
        self.sign(0x148, &[key, signer], nonce, &[])
    }

    /// Of PCR 7 alone, and much quicker than starting `tpm2_quote`.
    pub fn quote_quickly(&self, nonce: &[u8]) -> [Vec<u8>; 2] {
        self.sign(0x158, &[AK], nonce, &[0, 0, 0, 1, 0, 0x0B, 3, 0x80, 0, 0])
    }

    fn sign(&self, code: u32, handles: &[u32], nonce: &[u8], more: &[u8]) -> [Vec<u8>; 2] {
        const RETRY: [u8; 4] = [0, 0, 0x09, 0x22];
        let passwords = [0x40, 0, 0, 9, 0, 0, 0, 0, 0].repeat(handles.len());
        let words = [&[code], handles, &[passwords.len() as u32]].concat();
        let words: Vec<_> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        let body =
            [&words[..], &passwords, &[0, nonce.len() as u8], nonce, &[0, 0x10], more].concat();
        let command = [&[0x80, 2][..], &(body.len() as u32 + 6).to_be_bytes(), &body].concat();
        let reply = loop {
            let (mut socket, mut reply) =
                (UnixStream::connect(self.path("socket")).unwrap(), vec![0; 4096]);
            socket.write_all(&command).unwrap();
            let len = socket.read(&mut reply).unwrap();
            reply.truncate(len);
            if reply[6..10] != RETRY {
                break reply;
            }
        };
        assert_eq!(reply[6..10], [0; 4], "the TPM refuses");
        let number = |at: usize| usize::from(u16::from_be_bytes([reply[at], reply[at + 1]]));
        let (message, signature) = reply[16..14 + number(12)].split_at(number(14));
        [message.into(), signature.into()]
    }

    /// Each is a PCR, and a digest in hex.
    pub fn extend(&self, measurements: impl IntoIterator<Item = (u8, String)>) {
        let words: Vec<_> = measurements
            .into_iter()
            .map(|(pcr, digest)| format!("{pcr}:{}={digest}", self.bank.0))
            .collect();
        words
            .chunks(500)
            .for_each(|words| _ = self.run(&format!("tpm2_pcrextend {}", words.join(" "))));
    }

    /// As the kernel would: extends PCR 10, and returns the log's lines. A file is a path and its contents.
    pub fn measure_files(&self, files: &[(impl AsRef<str>, &str)]) -> String {
        self.measure_signed(files, None)
    }

    /// With a `signature`, which they all have, the template is `ima-sig`.
    pub fn measure_signed(
        &self,
        files: &[(impl AsRef<str>, &str)],
        signature: Option<&[u8]>,
    ) -> String {
        let (mut log, mut digests) = (String::new(), Vec::new());
        let (template, last) =
            signature.map_or(("ng", String::new()), |it| ("sig", format!(" {}", hex::encode(it))));
        for (path, contents) in files {
            let (path, digest) = (path.as_ref(), sha256(contents.as_bytes()));
            let fields = [[&b"sha256:\0"[..], &digest].concat(), [path.as_bytes(), b"\0"].concat()];
            let fields = fields.iter().map(Vec::as_slice).chain(signature);
            let data: Vec<_> = fields
                .flat_map(|field| [&(field.len() as u32).to_le_bytes()[..], field].concat())
                .collect();
            let [template_hash, digest] =
                [&openssl::sha::sha1(&data)[..], &digest].map(hex::encode);
            log += &format!("10 {template_hash} ima-{template} sha256:{digest} {path}{last}\n");
            digests.push((10, hex::encode(self.hash(&data))));
        }
        self.extend(digests);
        log
    }

    /// As firmware would: extends PCRs 0 to 7, and returns the log.
    pub fn boot(&self, has_secure_boot: bool, loader: &str) -> Vec<u8> {
        let guid = hex::decode("61dfe48bca93d211aa0d00e098032b8c0a000000000000000100000000000000");
        let name = b"S\0e\0c\0u\0r\0e\0B\0o\0o\0t\0";
        let variable = [&guid.unwrap()[..], name, &[has_secure_boot.into()]].concat();
        let mut events: Vec<(u8, u32, &[u8])> = vec![(7, 0x8000_0001, &variable)];
        events.extend((0..8).map(|pcr| (pcr, 4, &[0; 4][..])).chain([(4, 13, loader.as_bytes())]));

        let header = b"Spec ID Event03\0\0\0\0\0\0\x02\0\x02\x01\0\0\0";
        let header = &[&header[..], &[self.bank.1, 0, self.hash(b"").len() as u8, 0, 0]].concat();
        let mut log = [&[0, 0, 0, 0, 3, 0, 0, 0][..], &[0; 20], &[33, 0, 0, 0], header].concat();
        for &(pcr, kind, data) in &events {
            let numbers = [pcr.into(), kind, 1].map(u32::to_le_bytes).concat();
            log.extend(
                [
                    &numbers[..],
                    &[self.bank.1, 0],
                    &self.hash(data),
                    &(data.len() as u32).to_le_bytes(),
                    data,
                ]
                .concat(),
            );
        }
        self.extend(events.iter().map(|(pcr, _, data)| (*pcr, hex::encode(self.hash(data)))));
        log
    }
}
