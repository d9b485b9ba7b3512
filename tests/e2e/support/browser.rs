//! Headless Chromium, driven through its DevTools pipe. It can resolve no name but `localhost`.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use base64::Engine;
use openssl::x509::X509;
use serde_json::{Value, json};

use super::Site;
use super::process::{DEADLINE, poll};

pub struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<String>,
    calls: u64,
    events: Vec<Value>,
}

impl Browser {
    /// It trusts the site's host key, and no other.
    pub fn start(site: &Site) -> Self {
        let host = X509::from_pem(&std::fs::read(site.path("hostcert.pem")).unwrap()).unwrap();
        let key = openssl::sha::sha256(&host.public_key().unwrap().public_key_to_der().unwrap());
        let key = base64::engine::general_purpose::STANDARD.encode(key);
        let home = tempfile::tempdir_in(site.path("")).unwrap().keep();
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(DEADLINE * 2)).unwrap();
        let child = Command::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&0 </dev/null >&2"#, "sh"])
            .args(["--headless", "--remote-debugging-pipe", "--no-first-run", "--disable-gpu"])
            // Its sandbox does not start as root, or in most containers.
            .args(["--no-sandbox", "--disable-dev-shm-usage", "--no-proxy-server"])
            .args(["--disable-background-networking", "--disable-component-update"])
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1")
            .arg(format!("--ignore-certificate-errors-spki-list={key}"))
            .arg(format!("--user-data-dir={}", home.join("profile").display()))
            .env("HOME", &home)
            .stdin(OwnedFd::from(theirs))
            .stderr(File::create(home.join("log")).unwrap())
            .spawn()
            .unwrap();
        let pipe = BufReader::new(ours);
        let mut browser = Self { child, pipe, session: None, calls: 0, events: Vec::new() };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        let attached = browser.call("Target.attachToTarget", attach);
        browser.session = attached["sessionId"].as_str().map(String::from);
        for domain in ["Page", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = json!(session);
        }
        write!(self.pipe.get_mut(), "{call}\0").unwrap();
        loop {
            let message = self.receive();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{call}: {message}");
                return message["result"].clone();
            }
        }
    }

    fn receive(&mut self) -> Value {
        let mut bytes = Vec::new();
        self.pipe.read_until(0, &mut bytes).unwrap();
        assert_eq!(bytes.pop(), Some(0), "Chromium has gone");
        let message: Value = serde_json::from_slice(&bytes).unwrap();
        self.events.extend(message.get("method").map(|_| message.clone()));
        message
    }

    /// The parameters of each such event so far.
    pub fn events(&self, method: &str) -> Vec<&Value> {
        self.events
            .iter()
            .filter(|event| event["method"] == method)
            .map(|event| &event["params"])
            .collect()
    }

    /// Does `act`, and waits for the page that it leads to.
    pub fn leave_by(&mut self, act: impl FnOnce(&mut Self)) {
        self.eval("window.isOld = true");
        act(self);
        let probe = "!window.isOld && document.readyState == 'complete'";
        let loaded = poll(DEADLINE, || {
            // While one page gives way to the next, there is none to ask.
            self.calls += 1;
            let params = json!({"expression": probe});
            let call = json!({"id": self.calls, "method": "Runtime.evaluate", "params": params, "sessionId": self.session});
            write!(self.pipe.get_mut(), "{call}\0").unwrap();
            let id = self.calls;
            let reply =
                std::iter::repeat_with(|| self.receive()).find(|reply| reply["id"] == id)?;
            (reply["result"]["result"]["value"] == true).then_some(())
        });
        loaded.expect("no new page came");
    }

    /// As if it were typed in the address bar.
    pub fn open(&mut self, url: &str) {
        self.leave_by(|browser| drop(browser.call("Page.navigate", json!({"url": url}))));
    }

    /// The page's own policy does not bind this.
    #[track_caller]
    pub fn eval(&mut self, script: &str) -> Value {
        let result =
            self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}));
        assert!(result["exceptionDetails"].is_null(), "{script}: {result}");
        result["result"]["value"].clone()
    }

    #[track_caller]
    pub fn text(&mut self, selector: &str) -> String {
        self.eval(&format!("document.querySelector({selector:?}).innerText"))
            .as_str()
            .unwrap()
            .into()
    }

    /// Presses Tab until the focus is on `selector`.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        let is_there = format!("document.activeElement.matches({selector:?})");
        let reached = (0..60).any(|_| {
            self.press("Tab", 9, "");
            self.eval(&is_there) == true
        });
        assert!(reached, "the keyboard does not reach {selector}");
    }

    pub fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({"text": text}));
    }

    pub fn enter(&mut self) {
        self.press("Enter", 13, "\r");
    }

    /// Follows a link or submits a form, by keyboard alone.
    #[track_caller]
    pub fn follow(&mut self, selector: &str) {
        self.tab_to(selector);
        self.leave_by(Self::enter);
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text});
            self.call("Input.dispatchKeyEvent", event);
        }
    }
}

impl Drop for Browser {
    /// It takes the pipe's closing as the sign to end all its processes.
    fn drop(&mut self) {
        drop(self.pipe.get_ref().shutdown(std::net::Shutdown::Both));
        poll(DEADLINE / 4, || self.child.try_wait().ok().flatten());
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}
