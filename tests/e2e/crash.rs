//! SIGKILL at random moments. `scripts/crash-test` runs these for longer.
//!
//! The seed fixes the requests and the delays. Where each kill lands is up to the scheduler.

use std::fs;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};

use crate::backup::databases;
use crate::support::outcome::Failure;
use crate::support::peers::require;
use crate::support::process::Background;
use crate::support::*;

const WRITERS: u64 = 4;
const NAMES_PER_WRITER: usize = 8;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn kills() -> u64 {
    setting("PROCURA_CRASH_KILLS", 6)
}

struct Dice(u64);

impl Dice {
    fn new(stream: u64) -> Self {
        Self(setting("PROCURA_CRASH_SEED", 1).rotate_left(8) ^ stream)
    }

    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) % bound
    }

    fn pause(&mut self, longest: Duration) {
        sleep(longest * self.below(1000) as u32 / 1000);
    }
}

/// Each upload has a description of its own, and each write a passphrase of its own.
#[derive(Clone, Debug, PartialEq)]
struct Version {
    description: String,
    passphrase: String,
}

#[derive(Default)]
struct Slot {
    acknowledged: Option<Version>,
    /// A write that got no answer, and so may or may not have been made.
    in_doubt: Option<Option<Version>>,
    was_written: bool,
}

struct Writer {
    number: u64,
    user: Credential,
    dice: Dice,
    slots: [Slot; NAMES_PER_WRITER],
    acknowledged: u64,
    made_unanswered: u64,
}

impl Writer {
    fn write_until_dropped(&mut self, client: &Client) {
        loop {
            let index = self.dice.below(NAMES_PER_WRITER as u64) as usize;
            let (username, slot) = (format!("{}-{index}", self.number), &mut self.slots[index]);
            let passphrase = format!("passphrase {}", self.dice.below(1 << 30));
            // Sizes vary, so that pages split, merge and move.
            let description = passphrase.clone() + &"x".repeat(self.dice.below(1000) as usize);
            let upload = |request: Request| request.with("CRED_DESC", &description);
            let new = Version { description: description.clone(), passphrase: passphrase.clone() };
            let (after, outcome) = match (self.dice.below(20), &slot.acknowledged) {
                (0, _) => {
                    (Some(new), client.put(upload(Request::put(&username)).passphrase(&passphrase)))
                }
                (1, Some(old)) => {
                    let request = Request::change_passphrase(&username, &passphrase);
                    let outcome = client.ask(request.passphrase(&old.passphrase)).map(drop);
                    (Some(Version { passphrase, ..old.clone() }), outcome)
                }
                (2..8, Some(_)) => (None, client.ask(Request::destroy(&username)).map(drop)),
                _ => {
                    let pem = self.user.pem(&passphrase);
                    (Some(new), client.store(upload(Request::store(&username)), &pem))
                }
            };
            slot.was_written = true;
            match outcome {
                Ok(()) => slot.acknowledged = after,
                Err(Failure::Dropped(_)) => return slot.in_doubt = Some(after),
                Err(refusal) => panic!("{username}: {refusal:?}"),
            }
            self.acknowledged += 1;
        }
    }

    fn check(&mut self, client: &Client, site: &Site) {
        for (index, slot) in self.slots.iter_mut().enumerate() {
            let username = format!("{}-{index}", self.number);
            let description = match client.ask(Request::info(&username)) {
                Ok(info) => Some(info.field("CRED_DESC").to_owned()),
                absent => {
                    absent.refused_for("no credentials found");
                    None
                }
            };
            let was_written = std::mem::take(&mut slot.was_written);
            let opens = |version: &Version| {
                let proxy = client.get(Request::get(&username).passphrase(&version.passphrase));
                proxy.map(|proxy| proxy.assert_proxy_of(&self.user, &site.ca)).is_ok()
            };
            let is_held = |state: &Option<Version>| {
                state.as_ref().map(|version| &version.description) == description.as_ref()
                    && (!was_written || state.as_ref().is_none_or(opens))
            };
            let in_doubt = slot.in_doubt.take();
            if !is_held(&slot.acknowledged) {
                slot.acknowledged = in_doubt.filter(is_held).unwrap_or_else(|| {
                    panic!("{username} holds {description:?}, not {:?}", slot.acknowledged)
                });
                self.made_unanswered += 1;
            }
        }
    }
}

/// Starts an admin task, and kills it within `longest`.
fn interrupt(site: &Site, task: &str, dice: &mut Dice, longest: Duration) {
    let mut command = site.command("procura");
    let running = Background::start(command.args(["admin", "-s", "store"]).args(task.split(' ')));
    dice.pause(longest);
    running.stop(Signal::SIGKILL);
}

#[test]
fn killed_under_mixed_writes_the_server_loses_nothing_that_it_acknowledged() {
    only_procura!("writes a credential's two files one after the other");
    let (site, mut dice) = (Site::new(), Dice::new(0));
    let writer = |number| Writer {
        number,
        user: site.user(&format!("writer {number}")),
        dice: Dice::new(number),
        slots: Default::default(),
        acknowledged: 0,
        made_unanswered: 0,
    };
    let mut writers: Vec<_> = (1..=WRITERS).map(writer).collect();
    let mut server = site.serve(OPEN);
    for _ in 0..kills() {
        scope(|threads| {
            for writer in &mut writers {
                let client = server.client(&writer.user);
                threads.spawn(move || writer.write_until_dropped(&client));
            }
            dice.pause(Duration::from_millis(600));
            server.signal(Signal::SIGKILL);
        });
        drop(server);
        // Opening the database repairs it, and that can be cut short too.
        if dice.below(4) == 0 {
            interrupt(&site, "verify", &mut dice, Duration::from_millis(50));
        }
        server = site.serve(OPEN);
        for writer in &mut writers {
            writer.check(&server.client(&writer.user), &site);
        }
        site.admin("verify").succeeds();
    }
    let total = |count: fn(&Writer) -> u64| writers.iter().map(count).sum::<u64>();
    assert!(total(|writer| writer.acknowledged) > 0);
    println!(
        "{} kills: all {} acknowledged writes held, and {} unanswered ones were made whole",
        kills(),
        total(|writer| writer.acknowledged),
        total(|writer| writer.made_unanswered)
    );
}

/// Starts a server, and has strace spoil the `number`th such call of each thread. Says whether
/// the start was cut short.
fn start_with_fault(site: &Site, call: &str, fault: &str, number: usize) -> bool {
    let mut command = site.command("strace");
    let inject = format!("inject=?{call}:{fault}:when={number}");
    command.args(["-f", "-o", "trace", "-e", &format!("trace=?{call}"), "-e", &inject]);
    command.args("procura serve -l 127.0.0.1 -p 0 -c server.config -s store".split(' '));
    let mut traced = Background::start(&mut command);
    let has_ended = || fs::read_to_string(site.path("trace")).is_ok_and(|it| it.contains("+++ "));
    eventually("it starts or ends", || traced.output().contains("listening on") || has_ended());
    let children = format!("/proc/{0}/task/{0}/children", traced.id());
    for child in fs::read_to_string(children).unwrap_or_default().split_whitespace() {
        let _ = kill(nix::unistd::Pid::from_raw(child.parse().unwrap()), Signal::SIGKILL);
    }
    traced.wait();
    fs::remove_file(site.path("trace")).unwrap();
    !traced.output().contains("listening on")
}

#[test]
fn a_kill_or_a_full_disk_at_any_stage_of_a_start_leaves_a_store_that_opens() {
    only_procura!("has no database");
    require!(Strace);
    const CALLS: &str = "write pwrite64 fsync fdatasync ftruncate mkdir mkdirat rename renameat \
                         renameat2 link linkat unlink unlinkat";
    let site = Site::new();
    let (user, mut stages) = (site.user("owner"), 0);
    site.configure("key_pool_size 0");
    let config = format!("{OPEN}key_pool_size 0\n");
    for (is_first, fault) in
        [(true, "signal=KILL"), (false, "signal=KILL"), (false, "error=ENOSPC")]
    {
        for call in CALLS.split(' ') {
            for number in 1.. {
                if is_first {
                    let _ = fs::remove_dir_all(site.path("store"));
                }
                let was_cut_short = start_with_fault(&site, call, fault, number);
                let server = site.serve(&config);
                let found = server.client(&user).ask(Request::info("u"));
                assert_eq!(found.is_err(), is_first, "{fault} at {call} {number}: {found:?}");
                server.client(&user).store(Request::store("u"), &user.pem("")).unwrap();
                stages += 1;
                if !was_cut_short {
                    break;
                }
            }
        }
    }
    assert!(stages > 60, "{stages}");
    site.admin("verify").succeeds();
}

#[test]
fn a_killed_rotation_or_restore_leaves_a_whole_store_or_none() {
    only_procura!("has no admin command");
    const WHOLE: &str = "Read 400 credentials";
    let (site, mut dice) = (Site::new(), Dice::new(0));
    let pem = site.user("owner").pem(PASSPHRASE);
    let data = format!("OWNER={}\nLIFETIME=0\nEND_OPTIONS\n", dn("owner"));
    fs::create_dir(site.path("files")).unwrap();
    for number in 0..400 {
        site.write(&format!("files/{number}.creds"), &pem);
        site.write(&format!("files/{number}.data"), &data);
    }
    site.admin("import files").succeeds();
    site.admin("backup copy").succeeds();
    fs::copy(site.path("store/seal.key"), site.path("old.key")).unwrap();
    let tasks =
        ["rotate-key", "restore copy --key old.key --replace", "restore copy --key old.key"];
    let durations = [tasks[0], tasks[1], tasks[1]].map(|task| {
        let start = Instant::now();
        site.admin(task).succeeds();
        start.elapsed()
    });

    for (task, duration) in tasks.into_iter().zip(durations).cycle().take(kills() as usize) {
        let from_nothing = task == tasks[2];
        if from_nothing {
            fs::remove_dir_all(site.path("store/procura.db")).unwrap();
        }
        interrupt(&site, task, &mut dice, duration * 6 / 5);
        // A restore that had made no more than this directory had not begun.
        let _ = fs::remove_dir(site.path("store/procura.db"));
        let said = site.admin("verify");
        if from_nothing && said.code() == Some(1) {
            let said = said.output();
            assert!(said.contains("interrupted") || said.contains("no store"), "{said}");
            assert!(site.admin(task).succeeds().contains("400 credentials"));
        } else {
            let said = said.succeeds();
            assert!(said.contains(WHOLE), "{task}: {said}");
        }
        assert_eq!(databases(&site).len(), 1);
    }
}
