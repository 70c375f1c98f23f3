//! The longest stretch that each CPU spends in the hypervisor without a look at interrupts, as the
//! shell's `stretches` gives it after each aggressor.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Run};

use super::aggressors::OPERATOR;
use super::{AGGRESSORS, Aggressor, Cell, Victim, operator, scenario};

const CPUS: usize = 2;

/// Only a hypervisor that traces has this command. The dump is long, so it comes last.
const TRACE: Aggressor = Aggressor {
    title: "Dumping the trace",
    phase: OPERATOR,
    commands: &[("trace", "trace begin")],
};

pub struct Stretch {
    pub instructions: u64,
    pub doing: String,
}

pub struct Stretches {
    /// Each title, with a stretch for each CPU. The first row is that of the VMs' start.
    pub rows: Vec<(&'static str, [Stretch; CPUS])>,
    /// The last line of `audit`, after its colon.
    pub audit: String,
}

pub fn measure() -> Stretches {
    let aggressors: Vec<_> = AGGRESSORS.iter().chain([&TRACE]).collect();
    let each_with_a_pause = aggressors.iter().flat_map(|aggressor| [aggressor.phase, OPERATOR]);
    let phases: Vec<_> = [OPERATOR].into_iter().chain(each_with_a_pause).collect();
    let mut run = scenario::boot(Victim::RealTime, &phases, "tracing = true");
    let mut rows = vec![("Starting the VMs", operator::at_the_shell(&mut run, ask))];
    for aggressor in aggressors {
        run.expect("victim", &format!("result {OPERATOR} "));
        operator::attack(&mut run, aggressor.commands);
        Cell::read(&mut run, aggressor);
        rows.push((aggressor.title, operator::at_the_shell(&mut run, ask)));
    }
    run.focus_hypervisor();
    run.type_keys("audit\r");
    let audit = loop {
        let line = run.expect_line(HYPERVISOR, "audit: ");
        if line.starts_with("passed") || line.starts_with("FAILED") {
            break line;
        }
    };
    Stretches { rows, audit }
}

/// On one CPU that the most VMs share, while they start and one of them crashes again and again.
pub fn on_a_crowded_cpu() -> Stretch {
    const MOST_VMS: usize = 32;
    let vm = |name: &str, guest: &str| {
        format!(
            "[[vm]]\nname = {name:?}\nkernel = \"guests/{guest}\"\ncpus = [0]\nshare_cpus = true\nmemory = \"4M\"\n"
        )
    };
    let sleepers: String = (1..MOST_VMS).map(|index| vm(&format!("idle{index}"), "talk")).collect();
    let crasher = vm("crasher", "restart") + "cmdline = \"crashes=3\"\non_crash = \"restart\"\n";
    let scenario = format!("version = 1\nhypervisor.tracing = true\n{sleepers}{crasher}");
    let mut run = Boot::new(Backend::Vmx, &scenario).start();
    (0..3).for_each(|_| _ = run.expect(HYPERVISOR, "crasher: restarting"));
    run.focus_hypervisor();
    let [stretch] = ask(&mut run);
    stretch
}

fn ask<const CPUS: usize>(run: &mut Run) -> [Stretch; CPUS] {
    // Ctrl-C ends an answer that is still coming. The second command marks the end of this one.
    run.type_keys("\x03stretches\rend-of-answer\r");
    let answer = run.expect(HYPERVISOR, "no command \"end-of-answer\"");
    let table = answer.split_once("CPU  LONGEST  DOING");
    let (_, table) = table.unwrap_or_else(|| panic!("`stretches` gave:\n{answer}"));
    std::array::from_fn(|cpu| {
        let found = table.lines().find_map(|line| parse(line, cpu));
        found.unwrap_or_else(|| panic!("no row for CPU {cpu} in:\n{answer}"))
    })
}

/// Gives `None` for another CPU's row, and for a line of the log.
fn parse(line: &str, cpu: usize) -> Option<Stretch> {
    let mut words = line.split_whitespace();
    words.next().filter(|word| word.parse() == Ok(cpu))?;
    let instructions = words.next()?.parse().ok()?;
    Some(Stretch { instructions, doing: words.collect::<Vec<_>>().join(" ") })
}
