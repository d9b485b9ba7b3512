//! A server with a good certificate and bad manners.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use openssl::hash::MessageDigest;
use openssl::ssl::{SslAcceptor, SslMethod, SslVersion};
use procura::client::{self, Error};

use super::*;
use crate::support::process::{DEADLINE, run};

const OK: &[u8] = b"VERSION=MYPROXYv2\nRESPONSE=0\n\0";

/// Answers each of `connections` with `script`, whatever it is asked, and then waits to be hung up on.
fn impostor(
    site: &Site,
    connections: usize,
    script: impl Iterator<Item = Vec<u8>> + Clone + Send + 'static,
) -> SocketAddr {
    let host = Draft::host(&dn("localhost")).signed_by(&site.ca);
    let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).unwrap();
    acceptor.set_max_proto_version(Some(SslVersion::TLS1_2)).unwrap();
    acceptor.set_certificate(&host.cert).unwrap();
    acceptor.set_private_key(&host.key).unwrap();
    let (acceptor, listener) = (acceptor.build(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for socket in listener.incoming().take(connections).flatten() {
            socket.set_read_timeout(Some(DEADLINE)).unwrap();
            socket.set_write_timeout(Some(DEADLINE)).unwrap();
            if let Ok(mut stream) = acceptor.accept(socket) {
                let _ = script.clone().try_for_each(|message| stream.write_all(&message));
                let _ = stream.read_to_end(&mut Vec::new());
            }
        }
    });
    address
}

async fn get_from(site: &Site, server: SocketAddr, timeout: Duration) -> Error {
    let builder = client::Client::builder(server.to_string())
        .trust_directory(&site.trust.path)
        .timeout(timeout);
    builder.build().unwrap().get("u").renewing(&renewer(site)).send().await.unwrap_err()
}

fn renewer(site: &Site) -> client::Credential {
    client::Credential::load(site.write("renewer.pem", site.user("owner").pem(""))).unwrap()
}

#[tokio::test]
async fn nonsense_is_an_error() {
    let site = Site::new();
    let someone_elses = wire::encode_chain(&site.user("owner").chain());
    let certificate_to_sign =
        b"VERSION=MYPROXYv2\nRESPONSE=2\nAUTHORIZATION_DATA=X509_certificate:0\x82\x01\x01\n\0";
    let scripts: [&[&[u8]]; 7] = [
        &[b"HTTP/1.1 400 Bad Request\r\n\0"],
        &[b"VERSION=MYPROXYv2\nRESPONSE=9\n\0"],
        &[certificate_to_sign],
        &[OK, b"\0"],
        &[OK, b"\x01\x30\x84\xff\xff\xff\xff"],
        &[OK, b"\x01\x30\x01\x00", OK],
        &[OK, &someone_elses, OK],
    ];
    for script in scripts {
        let messages: Vec<_> = script.iter().map(|message| message.to_vec()).collect();
        let error = get_from(&site, impostor(&site, 1, messages.into_iter()), DEADLINE).await;
        assert!(matches!(error, Error::BadReply(_)), "{script:?}: {error:?}");
    }
}

#[tokio::test]
async fn an_endless_reply_and_an_endless_silence_are_errors() {
    let site = Site::new();
    let endless = impostor(&site, 1, std::iter::repeat(vec![b'A'; 4096]));
    assert!(get_from(&site, endless, DEADLINE).await.to_string().contains("too large"));
    let silent = impostor(&site, 1, std::iter::empty());
    assert!(matches!(get_from(&site, silent, Duration::from_secs(1)).await, Error::TimedOut));
}

#[tokio::test]
async fn a_refusal_cannot_drive_a_terminal() {
    let site = Site::new();
    let refusal = b"VERSION=MYPROXYv2\nRESPONSE=1\nERROR=\x1b[2Jno\n\0".to_vec();
    assert_eq!(
        get_from(&site, impostor(&site, 1, [refusal].into_iter()), DEADLINE).await.to_string(),
        "\\x1B[2Jno"
    );
}

#[test]
fn trust_roots_never_leave_their_directory() {
    let site = Site::new();
    let outside = site.path("escaped").display().to_string();
    for name in ["../escaped", &outside, "sub/../../escaped", ".."] {
        let reply = format!(
            "VERSION=MYPROXYv2\nRESPONSE=0\nTRUSTED_CERTS=plain,{name}\nFILEDATA_plain=eA==\nFILEDATA_{name}=eA==\n\0"
        );
        let server = impostor(&site, 2, [reply.into_bytes()].into_iter());
        let mut command = site.command("procura");
        command
            .args(["get-trustroots", "-s", &server.to_string()])
            .env("X509_USER_PROXY", site.path("none"));
        run(&mut command, "").fails_with("not a plain file name");
    }
    assert!(!site.path("escaped").exists() && !site.trust.path.join("plain").exists());
}

/// A sound proxy of `owner`, and one that was signed with only the public numbers of their key.
fn sound_and_forged(owner: &Credential) -> [Credential; 2] {
    let forger = Credential::new(owner.chain(), keys::posing_as(&owner.key));
    [owner, &forger].map(|issuer| issuer.proxy(Proxy::Full))
}

#[test]
fn logon_writes_no_badly_signed_proxy_and_need_not_know_its_ca() {
    let site = Site::new();
    let elsewhere = Draft::authority(&dn("Unknown CA")).self_signed();
    let proxies = sound_and_forged(&Draft::user(&dn("owner")).signed_by(&elsewhere));
    for (proxy, is_sound) in proxies.iter().zip([true, false]) {
        let script = [OK.into(), wire::encode_chain(&proxy.chain()), OK.into()];
        let server = impostor(&site, 1, script.into_iter()).to_string();
        let request = wire::certificate_request(&proxy.key, MessageDigest::sha256());
        let out = site.path(&format!("out-{is_sound}"));
        let mut command = site.command("procura");
        command.args(["logon", "-n", "-l", "u", "-s", &server, "--certreq"]);
        command.arg(site.write("request.der", request)).arg("-o").arg(&out);
        let outcome = run(command.env("X509_USER_PROXY", site.path("none")), "");
        if !is_sound {
            outcome.fails_with("signature does not match");
        }
        assert_eq!(out.exists(), is_sound);
    }
}

#[tokio::test]
async fn retrieve_takes_no_badly_signed_chain_and_no_false_key() {
    let site = Site::new();
    let owner = site.user("owner");
    let [sound, forged] = sound_and_forged(&owner);
    let false_key = Credential::new(owner.chain(), keys::posing_as(&owner.key));
    for (credential, is_sound) in [(sound, true), (forged, false), (false_key, false)] {
        let pem = format!("{}\0", credential.pem(PASSPHRASE));
        let server = impostor(&site, 1, [OK.into(), pem.into(), OK.into()].into_iter());
        let client = client::Client::builder(server.to_string()).trust_directory(&site.trust.path);
        match client.build().unwrap().retrieve("u").passphrase(PASSPHRASE).send().await {
            Err(Error::BadReply(why)) => {
                assert!(!is_sound && why.contains("does not match"), "{why}")
            }
            other => assert!(is_sound && other.is_ok(), "{other:?}"),
        }
    }
}
