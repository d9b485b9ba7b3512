//! The stock programs and ours at a terminal, driven as by `expect`.

use std::io::{Read, Write};
use std::process::{Child, Stdio};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::termios::{LocalFlags, tcgetattr};

use super::likeness::significant;
use super::*;
use crate::support::peers::require;

struct Terminal {
    keyboard: fs::File,
    program: Child,
    screen: Vec<u8>,
    answered: usize,
}

impl Terminal {
    fn running(account: &Account, line: &str) -> Self {
        let pty = nix::pty::openpty(None, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let end = || Stdio::from(pty.slave.try_clone().unwrap());
        let mut command = account.command("setsid");
        // A shell ignores Ctrl-C for whatever it starts in the background, such as these tests.
        command
            .args(["-c", "-w", "env", "--default-signal=INT"])
            .args(line.split(' '))
            .stdin(end())
            .stdout(end())
            .stderr(end());
        let program = command.spawn().unwrap();
        Self { keyboard: pty.master.into(), program, screen: Vec::new(), answered: 0 }
    }

    fn echoes(&self) -> bool {
        tcgetattr(&self.keyboard).unwrap().local_flags.contains(LocalFlags::ECHO)
    }

    fn answer(&mut self, prompt: &str, keys: &[u8]) {
        eventually(prompt, || {
            let _ = self.keyboard.read_to_end(&mut self.screen);
            self.screen[self.answered..].ends_with(prompt.as_bytes()) && !self.echoes()
        });
        self.answered = self.screen.len();
        self.keyboard.write_all(keys).unwrap();
    }

    fn finish(&mut self) -> (Option<i32>, Vec<String>) {
        let status = process::wait(&mut self.program);
        let _ = self.keyboard.read_to_end(&mut self.screen);
        (status.code(), significant(&String::from_utf8_lossy(&self.screen).replace('\r', "")))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.program.kill().and_then(|()| self.program.wait());
    }
}

#[test]
fn the_prompts_are_the_same_and_so_are_the_bytes_that_are_typed() {
    require!(C);
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    let account = Account::of(&server, &user);
    account.write("locked.pem", &user.key_pem("key phrase"));
    let (old, new) = (b"caf\xE9\tau lait \r", b"slip\x15 na\xC3\xAFve\x01x\x7F\n");
    let dialogue = |uploader: &str, other: &str| {
        let mut init =
            Terminal::running(&account, &format!("{uploader}init -C usercert.pem -y locked.pem"));
        init.answer("Enter GRID pass phrase for this identity:", b"key phrase\n");
        init.answer("Enter MyProxy pass phrase:", old);
        init.answer("Verifying - Enter MyProxy pass phrase:", old);
        let uploaded = init.finish();
        let mut change = Terminal::running(&account, &format!("{other}change-pass-phrase"));
        change.answer("Enter (current) MyProxy pass phrase:", old);
        change.answer("Enter new MyProxy pass phrase:", new);
        change.answer("Verifying - Enter new MyProxy pass phrase:", new);
        let changed = change.finish();
        let mut logon = Terminal::running(&account, &format!("{uploader}logon -o out.pem"));
        logon.answer("Enter MyProxy pass phrase:", new);
        [uploaded, changed, logon.finish()]
    };
    let ours_first = dialogue("procura ", "myproxy-");
    assert!(ours_first.iter().all(|(status, _)| *status == Some(0)), "{ours_first:?}");
    assert_eq!(ours_first, dialogue("myproxy-", "procura "));
}

#[test]
fn an_interrupt_at_the_prompt_ends_the_program_and_restores_the_echo() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let mut logon = Terminal::running(&Account::anonymous(&server), "procura logon");
    logon.answer("Enter MyProxy pass phrase:", b"half\x03");
    assert_eq!(logon.finish(), (None, vec!["Enter MyProxy pass phrase:".to_owned()]));
    assert!(logon.echoes());
}
