//! Reads the instruction traces that Bochs' debugger logs.

/// The instructions of one exit that cost a real CPU far more than a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlowInstructions {
    pub vmread: u64,
    pub vmwrite: u64,
    pub wrmsr: u64,
    pub locked: u64,
}

/// Every instruction of one operation, the guest's own too, one to a line.
pub struct Trace(pub String);

/// Each trace in a debugger's log.
pub fn split(log: &str) -> Vec<Trace> {
    let traces = log.split("Tracing enabled").skip(1);
    traces.map(|text| Trace(text.lines().filter_map(instruction).collect())).collect()
}

/// Makes `ADDRESS mov eax, ebx` of `(0).[TIME] [PHYSICAL] 0008:ADDRESS (unk. ctxt): mov eax, ebx ; 89d8`.
fn instruction(line: &str) -> Option<String> {
    let (place, rest) = line.strip_prefix("(0).[")?.split_once(" (unk. ctxt): ")?;
    let address = place.rsplit_once(':')?.1.trim_start_matches('0');
    Some(format!("{address} {}\n", rest.split_once(';')?.0.trim()))
}

impl Trace {
    /// How many instructions ran in the hypervisor, in Linux's kernel and in its programs.
    ///
    /// Their addresses tell them apart on a machine whose RAM lies below 4 GiB. A small guest's
    /// own count as the hypervisor's.
    pub fn shares(&self) -> [u64; 3] {
        let mut shares = [0; 3];
        for line in self.0.lines() {
            let digits = line.find(' ').unwrap();
            shares[match digits {
                ..=8 => 0,
                16 => 1,
                _ => 2,
            }] += 1;
        }
        shares
    }

    /// Counts in the hypervisor's part alone: from the first VMCS access to the last entry.
    pub fn slow_instructions(&self) -> SlowInstructions {
        let bounds = self.0.find(" vmread").zip(self.0.rfind(" vmresume"));
        let hypervisor = bounds.map_or("", |(start, end)| &self.0[start..end]);
        let count = |matches: fn(&str) -> bool| {
            hypervisor.lines().filter(|line| matches(line)).count() as u64
        };
        SlowInstructions {
            vmread: count(|line| line.contains(" vmread")),
            vmwrite: count(|line| line.contains(" vmwrite")),
            wrmsr: count(|line| line.contains(" wrmsr")),
            // An exchange with memory is locked without saying so.
            locked: count(|line| {
                line.contains(" lock ") || line.contains(" xchg") && line.contains('[')
            }),
        }
    }
}
