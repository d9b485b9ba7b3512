//! The results, as Markdown tables.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::load::{Latencies, Sample};
use crate::usage::field;

/// In the order they are printed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Table {
    Wait,
    Costs,
    Requests,
    Pressure,
    Soak,
    Transfer,
    Database,
    Attestations,
    Console,
    Heartbeats,
}

impl Table {
    fn title_and_columns(self) -> (&'static str, &'static str) {
        match self {
            Self::Wait => (
                "A client's wait",
                "Client | Command | MyProxy, ms | Procura, ms | Ratio | At 100 ms: MyProxy | Procura | Ratio",
            ),
            Self::Costs => (
                "The server's costs",
                "Server CPU for a request, unless stated | Baseline | Procura | Ratio",
            ),
            Self::Requests => (
                "Throughput and latency",
                "Request | Server | Count | Per second | p50, ms | p99, ms | CPU, ms | Resident, MiB",
            ),
            Self::Pressure => {
                ("An honest GET under pressure", "Pressure | p50, ms | Slowest, ms | Resident, MiB")
            }
            Self::Heartbeats => (
                "Signed heartbeats",
                "Hosts | After, s | Per second | p50, ms | p99, ms | CPU, ms | Resident, MiB",
            ),
            Self::Database => ("PostgreSQL", "Cost | Figure"),
            Self::Console => ("The console", "Stored | Measure | Figure"),
            Self::Attestations => {
                ("Attestations", "Verifier | Count | Per second | p50, ms | p99, ms | CPU, ms")
            }
            Self::Soak => ("Soak", "After requests | Resident, MiB | Descriptors"),
            Self::Transfer => {
                ("Moving a store", "Work | Credentials | Elapsed, s | CPU, s | Per second")
            }
        }
    }
}

#[derive(Default)]
pub struct Report(BTreeMap<Table, Vec<String>>);

impl Report {
    /// Each pair is the reference's, and then Procura's.
    pub fn cpu(&mut self, row: &str, samples: &[Sample; 2]) {
        self.samples(row, samples);
        self.compare(row, "ms", samples.each_ref().map(Sample::cpu));
    }

    pub fn compare(&mut self, row: &str, unit: &str, figures: [f64; 2]) {
        let [baseline, ours] = figures.map(|value| format!("{} {unit}", rounded(value)));
        let ratio = match figures[0] / figures[1] {
            less @ 1.0.. => format!("{}× less", rounded(less)),
            less => format!("{}× more", rounded(1.0 / less)),
        };
        self.add(Table::Costs, &[row.into(), baseline, ours, ratio]);
    }

    /// With no delay, and then far away. The reference cannot serve every client.
    pub fn wait(&mut self, client: &str, command: &str, waits: [(Option<f64>, f64); 2]) {
        let cells = waits.map(|(theirs, ours)| match theirs {
            Some(theirs) => [theirs, ours, ours / theirs].map(rounded),
            None => ["fails".into(), rounded(ours), String::new()],
        });
        self.add(Table::Wait, &[&[client.into(), command.into()][..], &cells.concat()].concat());
    }

    pub fn samples(&mut self, row: &str, samples: &[Sample; 2]) {
        for ((row, server), sample) in [(row, "MyProxy"), ("", "Procura")].into_iter().zip(samples)
        {
            let [p50, p99] = [50, 99].map(|percent| sample.latencies.percentile(percent));
            let figures = [sample.per_second(), p50, p99, sample.cpu(), sample.resident / 1024.0];
            let labels = [row.into(), server.into(), grouped(sample.requests())];
            self.add(Table::Requests, &[&labels[..], &figures.map(rounded)].concat());
        }
    }

    pub fn under_pressure(&mut self, row: &str, latencies: &Latencies, resident_kib: f64) {
        let slowest = latencies.percentile(100);
        let [p50, worst, resident] =
            [latencies.percentile(50), slowest, resident_kib / 1024.0].map(rounded);
        self.add(Table::Pressure, &[row.into(), p50, worst, resident]);
    }

    pub fn soaked(&mut self, requests: usize, resident_kib: f64, descriptors: usize) {
        let resident = rounded(resident_kib / 1024.0);
        self.add(Table::Soak, &[grouped(requests), resident, grouped(descriptors)]);
    }

    pub fn transfer(&mut self, row: &str, count: usize, elapsed: Duration, cpu: Duration) {
        let [elapsed, cpu] = [elapsed, cpu].map(|time| time.as_secs_f64());
        let [elapsed, cpu, rate] = [elapsed, cpu, count as f64 / elapsed].map(rounded);
        self.add(Table::Transfer, &[row.into(), grouped(count), elapsed, cpu, rate]);
    }

    pub fn attestations(
        &mut self,
        server: &str,
        latencies: &Latencies,
        elapsed_and_cpu: [Duration; 2],
    ) {
        let (count, [elapsed, cpu]) =
            (latencies.0.len(), elapsed_and_cpu.map(|time| time.as_secs_f64()));
        let [p50, p99] = [50, 99].map(|percent| latencies.percentile(percent));
        let figures = [count as f64 / elapsed, p50, p99, cpu * 1e3 / count as f64].map(rounded);
        self.add(Table::Attestations, &[&[server.into(), grouped(count)][..], &figures].concat());
    }

    pub fn database(&mut self, row: &str, unit: &str, figure: f64) {
        self.add(Table::Database, &[row.into(), format!("{} {unit}", rounded(figure))]);
    }

    pub fn console(&mut self, row: &str, what: &str, unit: &str, figure: f64) {
        self.add(Table::Console, &[row.into(), what.into(), format!("{} {unit}", rounded(figure))]);
    }

    pub fn heartbeats(
        &mut self,
        hosts: usize,
        seconds: u32,
        latencies: &Latencies,
        elapsed_and_cpu: [Duration; 2],
        resident_kib: f64,
    ) {
        let count = latencies.0.len() as f64;
        let [elapsed, cpu] = elapsed_and_cpu.map(|time| time.as_secs_f64());
        let [p50, p99] = [50, 99].map(|percent| latencies.percentile(percent));
        let figures = [count / elapsed, p50, p99, cpu * 1e3 / count, resident_kib / 1024.0];
        let labels = [grouped(hosts), seconds.to_string()];
        self.add(Table::Heartbeats, &[&labels[..], &figures.map(rounded)].concat());
    }

    fn add(&mut self, table: Table, cells: &[String]) {
        let row = format!("| {} |", cells.join(" | "));
        eprintln!("  {row}");
        self.0.entry(table).or_default().push(row);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cores = std::thread::available_parallelism().unwrap();
        let processor = field("/proc/cpuinfo", "model name").unwrap_or("an unnamed CPU".into());
        let family = field("/proc/cpuinfo", "cpu family").unwrap_or("unknown".into());
        writeln!(
            f,
            "On {cores} cores of {processor} (family {family}), which the load generator shares."
        )?;
        for (table, rows) in &self.0 {
            let (title, columns) = table.title_and_columns();
            let rule = "---|".repeat(columns.split('|').count());
            writeln!(f, "\n### {title}\n\n| {columns} |\n|{rule}\n{}", rows.join("\n"))?;
        }
        Ok(())
    }
}

/// To three significant figures, or to a whole number if that has more.
fn rounded(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => grouped(value.round() as usize),
    }
}

/// With commas between the thousands.
pub fn grouped(number: usize) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), number % 1000),
    }
}
