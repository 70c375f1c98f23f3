//! `bulkhead trace`: makes sense of what the shell's `trace` command printed.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bulkhead_config::PendingFile;
use clap::Args;
use serde_json::{Value, json};

use crate::files;
use crate::progress::say;

const BEGIN: &str = "trace begin ";

#[derive(Args)]
pub struct Trace {
    /// A log that holds a dump: hypervisor.log, or a capture of the serial port. The last dump counts
    log: PathBuf,
    /// Also write a timeline, for https://ui.perfetto.dev
    #[arg(short, long, value_name = "FILE.json")]
    output: Option<PathBuf>,
}

impl Trace {
    /// Returns the table of exits.
    pub fn run(&self) -> Result<String> {
        let (log, name) = (files::read(&self.log)?, self.log.display());
        let log = String::from_utf8_lossy(&log);
        let dump = Dump::find(&log).with_context(|| format!("cannot use {name}"))?;
        if !dump.is_whole {
            say("warning: the dump is cut short or damaged, so some exits are left out");
        }
        if let Some(output) = &self.output {
            let is_the_log = output.canonicalize().ok() == self.log.canonicalize().ok();
            ensure!(!is_the_log, "cannot write the timeline over {name}");
            PendingFile::new(output)?.fill(dump.timeline().to_string().as_bytes())?.commit()?;
            say(format_args!("wrote {}", output.display()));
        }
        Ok(dump.table())
    }
}

struct Exit<'a> {
    cpu: u32,
    time: u64,
    cost: u64,
    vm: &'a str,
    vcpu: u32,
    reason: &'a str,
    detail: &'a str,
}

impl<'a> Exit<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [cpu, time, cost, vm, vcpu, reason, detail] = fields[..] else {
            return None;
        };
        Some(Self {
            cpu: cpu.parse().ok()?,
            time: time.parse().ok()?,
            cost: cost.parse().ok()?,
            vm,
            vcpu: vcpu.parse().ok()?,
            reason,
            detail,
        })
    }
}

struct Dump<'a> {
    ticks_per_second: u64,
    exits: Vec<Exit<'a>>,
    is_whole: bool,
}

impl<'a> Dump<'a> {
    fn find(log: &'a str) -> Result<Self> {
        // A guest's lines have other tags, so it cannot forge a dump.
        let untagged = |line: &'a str| line.strip_prefix("[bulkhead] ").unwrap_or(line).trim_end();
        let lines: Vec<_> = log.lines().map(untagged).collect();
        let begin = lines.iter().rposition(|line| line.starts_with(BEGIN)).context(
            "it holds no trace\nhelp: set `tracing = true` under [hypervisor], then type Ctrl-A, s and `trace` on the console",
        )?;
        let rate = lines[begin][BEGIN.len()..].parse().ok();
        let ticks_per_second = rate.filter(|&rate| rate > 0);
        let ticks_per_second =
            ticks_per_second.with_context(|| format!("line {} gives no clock rate", begin + 1))?;

        let rows = lines[begin + 1..].iter();
        let mut rows: Vec<_> = rows.filter_map(|line| line.strip_prefix("trace ")).collect();
        let has_end = rows.pop_if(|row| *row == "end").is_some();
        let exits: Vec<_> = rows.iter().filter_map(|row| Exit::parse(row)).collect();
        Ok(Self { ticks_per_second, is_whole: has_end && exits.len() == rows.len(), exits })
    }

    fn micros(&self, ticks: u64) -> f64 {
        ticks as f64 * 1e6 / self.ticks_per_second as f64
    }

    /// One row for each VM and reason, the most costly first.
    fn table(&self) -> String {
        let mut groups = BTreeMap::<_, Vec<u64>>::new();
        for exit in &self.exits {
            groups.entry((exit.vm, exit.reason)).or_default().push(exit.cost);
        }
        let total = |costs: &[u64]| costs.iter().copied().fold(0, u64::saturating_add);
        let mut groups = Vec::from_iter(groups);
        groups.sort_by_key(|(_, costs)| Reverse(total(costs)));

        let mut table = format!(
            "{:16} {:12} {:>7} {:>12} {:>14} {:>14}\n",
            "VM", "REASON", "EXITS", "TOTAL (us)", "MEDIAN (ticks)", "WORST (ticks)"
        );
        for ((vm, reason), mut costs) in groups {
            costs.sort_unstable();
            let (count, micros) = (costs.len(), self.micros(total(&costs)));
            let (median, worst) = (costs[count / 2], costs[count - 1]);
            table += &format!(
                "{vm:16} {reason:12} {count:>7} {micros:>12.1} {median:>14} {worst:>14}\n"
            );
        }
        table
    }

    /// In the Trace Event Format, with a track for each vCPU under its physical CPU.
    fn timeline(&self) -> Value {
        let start = self.exits.iter().map(|exit| exit.time).min().unwrap_or(0);
        let (mut tracks, mut events) = (BTreeMap::new(), Vec::new());
        for exit in &self.exits {
            // Perfetto takes process 0 for the idle task, and thread IDs to be unique everywhere.
            let (pid, next) = (u64::from(exit.cpu) + 1, 1000 + tracks.len());
            let tid = *tracks.entry((pid, exit.vm, exit.vcpu)).or_insert(next);
            let (ts, dur) = (self.micros(exit.time - start), self.micros(exit.cost));
            events.push(json!({
                "ph": "X", "name": exit.reason, "pid": pid, "tid": tid, "ts": ts, "dur": dur,
                "args": { "detail": exit.detail, "ticks": exit.cost },
            }));
        }
        for ((pid, vm, vcpu), tid) in tracks {
            // Perfetto shows the ID after each name, so a number that stood alone would confuse.
            let (cpu, vcpu) = (format!("CPU{}", pid - 1), format!("{vm} vCPU{vcpu}"));
            for (kind, name) in [("process_name", cpu), ("thread_name", vcpu)] {
                events.push(json!({
                    "ph": "M", "name": kind, "pid": pid, "tid": tid, "args": { "name": name },
                }));
            }
        }
        json!({ "displayTimeUnit": "ns", "traceEvents": events })
    }
}
