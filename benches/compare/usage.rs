//! What a server and its children consume, as `/proc` tells it.

use std::fs;
use std::time::Duration;

use nix::unistd::{SysconfVar, sysconf};

use crate::support::Server;
use crate::support::process::poll;

/// For work that may take long on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(3 * 3600);

/// Columns of a `stat` file, counted from the one after the program's name.
const STATE: usize = 0;
const PARENT: usize = 1;
/// User and system time: its own, and then that of the children it has reaped.
const TIMES: std::ops::Range<usize> = 11..15;

#[derive(Clone, Copy)]
pub struct Usage(i32);

impl Usage {
    pub fn of(server: &Server) -> Self {
        Self::of_process(server.pid())
    }

    pub fn of_process(process: nix::unistd::Pid) -> Self {
        Self(process.as_raw())
    }

    pub fn cpu_with_running_children(self) -> Duration {
        self.children().into_iter().chain([self]).filter_map(Self::cpu).sum()
    }

    /// Waits until no thread has work and no child is left, so that the time includes whatever
    /// a request left to be done in the background.
    pub fn cpu_once_idle(self) -> Duration {
        self.await_idle();
        self.cpu().expect("the server has gone")
    }

    fn cpu(self) -> Option<Duration> {
        let stat = stat(&format!("/proc/{}", self.0))?;
        let ticks: u32 = stat[TIMES].iter().map(|ticks| ticks.parse::<u32>().unwrap()).sum();
        let per_second = sysconf(SysconfVar::CLK_TCK).unwrap().unwrap();
        Some(Duration::from_secs(ticks.into()) / u32::try_from(per_second).unwrap())
    }

    pub fn await_idle(self) {
        const QUIET_LOOKS: usize = 3;
        let mut quiet = 0;
        let idle = poll(PATIENCE, || {
            quiet = if self.is_working() || !self.children().is_empty() { 0 } else { quiet + 1 };
            (quiet == QUIET_LOOKS).then_some(())
        });
        idle.expect("the server never came to rest");
    }

    /// In KiB.
    pub fn resident(self) -> f64 {
        self.kibibytes("status", "VmRSS").unwrap()
    }

    /// In KiB, since it started.
    pub fn peak_resident(self) -> f64 {
        self.kibibytes("status", "VmHWM").unwrap()
    }

    /// The KiB that no file backs, children included. A page that they share counts once.
    pub fn anonymous_memory(self) -> f64 {
        // Procura hides its maps from all but root. It shares no page, so its status will do.
        let share = |process: Self| {
            let proportional = process.kibibytes("smaps_rollup", "Pss_Anon");
            proportional.or_else(|| process.kibibytes("status", "RssAnon")).unwrap()
        };
        self.children().into_iter().chain([self]).map(share).sum()
    }

    pub fn descriptors(self) -> usize {
        let directory = format!("/proc/{}/fd", self.0);
        // Since Linux 6.2 the size is the count, and needs no privilege.
        match fs::metadata(&directory).unwrap().len() {
            0 => fs::read_dir(directory).expect("only root can count descriptors here").count(),
            count => count.try_into().unwrap(),
        }
    }

    fn is_working(self) -> bool {
        let mut threads = fs::read_dir(format!("/proc/{}/task", self.0)).unwrap().flatten();
        threads.any(|thread| {
            stat(&thread.path().to_string_lossy()).is_some_and(|stat| stat[STATE] != "S")
        })
    }

    fn children(self) -> Vec<Self> {
        let all = fs::read_dir("/proc").unwrap().flatten();
        let all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let parent = self.0.to_string();
        all.filter(|pid| stat(&format!("/proc/{pid}")).is_some_and(|stat| stat[PARENT] == parent))
            .map(Self)
            .collect()
    }

    fn kibibytes(self, file: &str, name: &str) -> Option<f64> {
        field(&format!("/proc/{}/{file}", self.0), name)?.strip_suffix(" kB")?.parse().ok()
    }
}

/// The value on the first `name: value` line of a file.
pub fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    Some(fields.find(|(found, _)| found.trim() == name)?.1.trim().to_owned())
}

fn stat(directory: &str) -> Option<Vec<String>> {
    let text = fs::read_to_string(format!("{directory}/stat")).ok()?;
    Some(text.rsplit_once(") ")?.1.split(' ').map(String::from).collect())
}
