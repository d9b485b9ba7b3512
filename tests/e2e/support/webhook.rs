//! A site's webhook for trust decisions, on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use openssl::ssl::{SslAcceptor, SslMethod};
use serde_json::Value;

use super::Credential;

pub struct Webhook {
    /// A line for the config.
    pub directive: String,
    /// Each is sent before it is answered.
    pub questions: Receiver<Value>,
}

impl Webhook {
    /// With a `host` credential it speaks TLS. `answer` gives the status and the body.
    pub fn start(
        host: Option<&Credential>,
        mut answer: impl FnMut(&Value) -> (u16, Value) + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if host.is_some() { "https" } else { "http" };
        let directive =
            format!("tpm_webhook {scheme}://{}/decide?site=1\n", listener.local_addr().unwrap());
        let tls = host.map(|host| {
            let mut tls = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
            tls.set_certificate(&host.cert).and_then(|()| tls.set_private_key(&host.key)).unwrap();
            tls.build()
        });
        let (asked, questions) = channel();
        let mut answer = move |question: Value| {
            let _ = asked.send(question.clone());
            answer(&question)
        };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                match &tls {
                    Some(tls) => {
                        tls.accept(socket).ok().and_then(|stream| serve(stream, &mut answer))
                    }
                    None => serve(socket, &mut answer),
                };
            }
        });
        Self { directive, questions }
    }
}

fn serve(stream: impl Read + Write, answer: &mut impl FnMut(Value) -> (u16, Value)) -> Option<()> {
    let mut stream = BufReader::new(stream);
    let (head, body) = read_message(&mut stream)?;
    assert_eq!(head, "POST /decide?site=1 HTTP/1.1");
    let (status, body) = answer(body);
    let reply =
        format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n{body}", body.to_string().len());
    stream.get_mut().write_all(reply.as_bytes()).ok()
}

/// The first line of a request or a reply, and its JSON.
pub fn read_message(stream: &mut impl BufRead) -> Option<(String, Value)> {
    let head: Vec<_> =
        stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length?];
    stream.read_exact(&mut body).ok()?;
    Some((head[0].clone(), serde_json::from_slice(&body).unwrap()))
}
